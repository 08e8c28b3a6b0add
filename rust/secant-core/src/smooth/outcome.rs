//! What a run has to show, at any moment.

use super::Minimizer;
use super::evaluations::{Point, rounding};
use super::minimizer::Phase;
use crate::kernels::blocks;
use crate::runtime::Vector;
use crate::{Result, Status};

/// A failed run that ends below this value has probably diverged. Those on linear, concave and saddle functions passed -1e120.
const DIVERGED: f64 = -1e100;
/// Many steps that each rise within the rounding error may raise the value by this share.
const DRIFT: f64 = 1e-9;

/// Why the caller has stopped driving a run that could go on.
#[derive(Clone, Copy, PartialEq, Eq, strum::EnumString)]
#[strum(serialize_all = "snake_case")]
pub enum Interruption {
    Pause,
    Maxfun,
    Callback,
    Exception,
}

#[derive(Clone)]
pub struct Outcome {
    pub iterations: usize,
    pub status: Status,
    pub message: String,
    pub x: Vector<f64>,
    /// `None` before the first evaluation, and where there are gradients alone.
    pub value: Option<f64>,
    pub gradient: Option<Vector<f64>>,
}

impl Minimizer {
    pub fn outcome(&self, interruption: Interruption) -> Result<Outcome> {
        let (mut status, mut message) = match (&self.progress.ending, interruption) {
            (Some(ending), _) if self.progress.phase == Phase::End => ending.clone(),
            (_, Interruption::Pause) => (Status::Stopped, "the run has not ended".into()),
            (_, Interruption::Maxfun) => (Status::MaxIterations, "not converged within maxfun evaluations".into()),
            (_, Interruption::Callback) => (Status::Stopped, "the callback stopped the run".into()),
            (_, Interruption::Exception) => (Status::Stopped, "an exception ended the run".into()),
        };
        let iterations = self.state.iteration;
        if self.progress.phase == Phase::Start {
            return Ok(Outcome { iterations, status, message, x: self.state.x.clone(), value: None, gradient: None });
        }
        let (ledger, value, first) = (self.evaluations.ledger()?, self.value(), self.test.first_value);
        let is_better = |lowest: &Point| match status {
            Status::Converged => {
                let hidden = ledger.noise.max(rounding([first, value])).max(DRIFT * first.abs());
                self.policy.searches() && value - first > hidden
            }
            Status::Stopped if interruption == Interruption::Callback => false,
            // A search goes uphill only within the noise, where a later point is better unless it is above the start.
            _ if self.policy.searches() && value <= first => {
                value - lowest.value > ledger.uncertainty([value, lowest.value])
            }
            _ => lowest.value < value,
        };
        let lowest = ledger.lowest.clone().filter(|lowest| is_better(lowest) && blocks::all_finite(&lowest.g));
        if lowest.is_some() && status == Status::Converged {
            status = Status::PrecisionLimit;
            message = "the gradient leads uphill: noise in fun hides it, or jac is wrong".into();
        }
        let Point { x, value, g } =
            lowest.unwrap_or_else(|| Point { x: self.state.x.clone(), value, g: self.gradient().clone() });
        if value < DIVERGED && !matches!(status, Status::Converged | Status::Stopped) {
            let cause = format!("fun is down to {value:.1e}, so it seems unbounded below; check its sign");
            message = format!("{cause}. The run ended: {message}");
        }
        let value = (ledger.has_values == Some(true)).then_some(value);
        Ok(Outcome { iterations, status, message, x, value, gradient: Some(g) })
    }
}
