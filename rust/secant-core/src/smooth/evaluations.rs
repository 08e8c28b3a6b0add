//! The evaluations that a run has asked for since its last step. A search that runs again finds its trials here.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard};

use crate::kernels::Spares;
use crate::kernels::blocks::is_single;
use crate::kernels::hash::digest;
use crate::runtime::{Shared, Space, Vector};
use crate::saved::saved_fields;
use crate::{Error, Result};

/// A change of the value within this share of it may be rounding error: sums lose a few digits.
const ROUNDING: f64 = 1e-11;
/// The share of a value from float32 that may be rounding error.
const SINGLE_ROUNDING: f64 = 5e-7;
/// These many of the latest points are recognised if a search comes back to them, as it does at the rounding floor.
const REMEMBERED: usize = 128;

#[derive(Clone, Default)]
pub struct Point {
    pub x: Vector<f64>,
    pub value: f64,
    pub g: Vector<f64>,
}

saved_fields!(Point: x, value, g);

pub struct Request {
    pub x: Vector<f64>,
    /// The value, if that is known, so that only the gradient is wanted.
    pub value: Option<f64>,
}

/// One without a value has a gradient.
pub struct Answer<G = Shared<f64>> {
    pub value: Option<f64>,
    pub gradient: Option<G>,
}

impl Answer {
    pub fn borrowed(&self) -> Answer<&[f64]> {
        Answer { value: self.value, gradient: self.gradient.as_ref().map(|gradient| (**gradient).as_ref()) }
    }
}

/// Answers at once, so that a plugin's search need not run again. `None` leaves the request waiting.
pub type Evaluate = Arc<dyn Fn(Request) -> Result<Option<Answer>> + Send + Sync>;

#[derive(Default)]
pub(super) struct Trial {
    /// NaN for a point off the line.
    pub alpha: f64,
    /// 0 for the point of a difference, whose value is not its own.
    pub fingerprint: u64,
    /// On a line, only the latest trial holds its `x`; the others' can be made again.
    pub point: Point,
    pub has_value: bool,
    pub has_gradient: bool,
    /// The slope, `gᵀg`, and the number of variables that a bound or a projection has stopped.
    pub sums: Option<[f64; 3]>,
}

saved_fields!(Trial: alpha, fingerprint, point, has_value, has_gradient, sums);

#[derive(Default)]
pub(super) struct Ledger {
    /// The iterate comes first, once it is known.
    pub trials: Vec<Trial>,
    /// The trial that lacks its value or its gradient.
    pub awaited: Option<usize>,
    /// The fingerprints of the latest points.
    visited: VecDeque<u64>,
    /// The measured error of a difference between two values.
    pub noise: f64,
    /// Whether values come with the gradients; `None` before the first.
    pub has_values: Option<bool>,
    /// The lowest point whose gradient is known.
    pub lowest: Option<Point>,
    /// The iteration whose line is open.
    pub open: Option<usize>,
    /// The work in hand has been sent [`Error::Pending`], and is to run again whatever it returns.
    pub is_abandoned: bool,
    pub evaluate: Option<Evaluate>,
    pub spares: Spares<f64>,
}

saved_fields!(Ledger: trials, awaited, visited, noise, has_values, lowest);

/// A handle on a run's ledger, which a plugin's line may outlive the step with.
#[derive(Clone, Default)]
pub(super) struct Evaluations(pub Arc<Mutex<Ledger>>);

impl Evaluations {
    pub fn ledger(&self) -> Result<MutexGuard<'_, Ledger>> {
        self.0
            .try_lock()
            .map_err(|_| Error::Invalid("a line cannot be used by the objective, or by two threads".into()))
    }
}

/// Two 32-bit halves of a chunk's hash, which add up exactly as floats.
pub(super) fn hashed(first_row: usize, x: &[f64]) -> [f64; 2] {
    let hash = digest(x).wrapping_mul(2 * first_row as u64 + 1);
    [(hash >> 32) as f64, f64::from(hash as u32)]
}

pub(super) fn joined([high, low]: [f64; 2]) -> u64 {
    ((high as u64) << 32).wrapping_add(low as u64)
}

pub(super) fn fingerprint(space: &Space, x: &[f64]) -> Result<u64> {
    space.sweep([], |rows, []| hashed(space.first_seed(0) + rows.start, &x[rows])).map(joined)
}

/// How much of the difference between these values may be rounding error.
pub(super) fn rounding(values: [f64; 2]) -> f64 {
    values[0].abs() * if is_single(&values) { SINGLE_ROUNDING } else { ROUNDING }
}

impl Ledger {
    pub fn with_spares(spares: Spares<f64>) -> Self {
        Self { spares, ..Self::default() }
    }

    /// How much of the difference between these values may be error. Without values, all of it is.
    pub fn uncertainty(&self, values: [f64; 2]) -> f64 {
        if self.has_values == Some(false) { f64::INFINITY } else { rounding(values).max(self.noise) }
    }

    /// Whether a point is new. It is not, from now on.
    pub fn visit(&mut self, fingerprint: u64) -> bool {
        if self.visited.contains(&fingerprint) {
            return false;
        }
        self.visited.truncate(REMEMBERED - 1);
        self.visited.push_front(fingerprint);
        true
    }

    /// Earlier points may be evaluated again.
    pub fn forget_points(&mut self) {
        self.visited.clear();
    }

    /// Makes this trial the iterate, and drops the others.
    pub fn settle_at(&mut self, at: usize) -> Point {
        self.trials.swap(0, at);
        self.clear_line();
        let Trial { alpha, point, .. } = &mut self.trials[0];
        *alpha = 0.0;
        Point { x: std::mem::take(&mut point.x), value: point.value, g: std::mem::take(&mut point.g) }
    }

    pub fn clear_line(&mut self) {
        let dropped = self.trials.drain(1..).flat_map(|trial| [trial.point.x, trial.point.g]);
        self.spares.extend(dropped.filter(|vector| !vector.is_empty()));
        (self.awaited, self.open) = (None, None);
    }

    pub fn abandon<T>(&mut self) -> Result<T> {
        self.is_abandoned = true;
        Err(Error::Pending)
    }

    pub fn request(&self) -> Option<Request> {
        let Trial { point, has_value, .. } = &self.trials[self.awaited?];
        Some(Request { x: point.x.clone(), value: has_value.then_some(point.value) })
    }

    /// Gets a trial's value, and its gradient if that is wanted and the value is finite. The trial must hold its `x`.
    pub fn complete(&mut self, space: &Space, at: usize, wants_gradient: bool) -> Result<()> {
        while self.trials[at].lacks(wants_gradient) {
            if self.is_abandoned {
                return Err(Error::Pending);
            }
            self.awaited = Some(at);
            let answer = self.evaluate.as_ref().zip(self.request()).map(|(evaluate, request)| evaluate(request));
            match answer.transpose()?.flatten() {
                Some(answer) => self.record(space, answer.borrowed())?,
                None => return self.abandon(),
            }
        }
        Ok(())
    }

    /// The number of the trial at a point off any line, with its value and its gradient.
    pub fn at(&mut self, space: &Space, x: Vector<f64>) -> Result<usize> {
        let fingerprint = fingerprint(space, &x)?;
        let known = self.trials.iter().position(|trial| trial.alpha.is_nan() && trial.fingerprint == fingerprint);
        let at = known.unwrap_or_else(|| self.add(f64::NAN, fingerprint, x));
        self.visit(fingerprint);
        self.complete(space, at, true)?;
        self.fill_missing_gradient(space, at).map(|()| at)
    }

    /// Asks for the gradient alone, at a point so near the iterate that its `value` serves.
    pub fn ask_gradient<T>(&mut self, x: Vector<f64>, value: f64) -> Result<T> {
        let at = self.add(f64::NAN, 0, x);
        (self.trials[at].point.value, self.trials[at].has_value, self.awaited) = (value, true, Some(at));
        self.abandon()
    }

    /// The answer to that, if it has been asked for.
    pub fn take_gradient(&mut self) -> Option<Vector<f64>> {
        self.trials.drain(1..).next_back().map(|trial| trial.point.g)
    }

    /// No gradient is asked for where the value is not finite, so it counts as NaN.
    pub fn fill_missing_gradient(&mut self, space: &Space, at: usize) -> Result<()> {
        if !self.trials[at].has_gradient {
            self.trials[at].point.g = Vector::filled(&space.budget, space.len(), f64::NAN)?;
        }
        Ok(())
    }

    pub fn add(&mut self, alpha: f64, fingerprint: u64, x: Vector<f64>) -> usize {
        let point = Point { x, value: f64::NAN, g: Vector::default() };
        self.trials.push(Trial { alpha, fingerprint, point, has_value: false, has_gradient: false, sums: None });
        self.trials.len() - 1
    }

    /// Takes the answer to the request.
    pub fn record(&mut self, space: &Space, Answer { value, gradient }: Answer<&[f64]>) -> Result<()> {
        let at = self.awaited.ok_or_else(|| Error::Invalid("no point has been asked for; call ask() first".into()))?;
        let trial = &mut self.trials[at];
        if !trial.has_value && *self.has_values.get_or_insert(value.is_some()) != value.is_some() {
            return Err(Error::Invalid("the value must be None at every point of a run, or at none".into()));
        }
        if let Some(gradient) = gradient {
            trial.point.g = self.spares.copy_of(space, gradient)?;
            trial.has_gradient = true;
        }
        let is_difference = trial.fingerprint == 0;
        if !std::mem::replace(&mut trial.has_value, true) {
            trial.point.value = value.unwrap_or(0.0);
        }
        let is_lower = trial.point.value < self.lowest.as_ref().map_or(f64::INFINITY, |lowest| lowest.value);
        if is_lower
            && !is_difference
            && trial.has_gradient
            && trial.point.value.is_finite()
            && self.has_values == Some(true)
        {
            self.lowest = Some(trial.point.clone());
        }
        self.awaited = None;
        Ok(())
    }
}

impl Trial {
    pub fn lacks(&self, wants_gradient: bool) -> bool {
        !self.has_value || (wants_gradient && !self.has_gradient && self.point.value.is_finite())
    }
}
