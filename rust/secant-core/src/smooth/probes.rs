//! Steps of the engine's own, which test whether a run that seems to be over can still gain.

use super::Minimizer;
use super::curvature::Taken;
use super::minimizer::Phase;
use crate::Result;
use crate::kernels::blocks;

/// A run gives up after these many probes in a row that gain nothing. Each settles the variables of about one scale.
const MOST_PROBES: usize = 12;
/// A probe gains nothing unless a variable changes by this share, since noise lowers the value too.
const LEAST_CHANGE: f64 = 1e-3;
/// A slope of this many times the first stands clear of the noise that has ended a search.
const STEEP: f64 = 100.0;

impl Minimizer {
    /// Prepares a step that is scaled by the measured curvature, unless too many have gained nothing. `gain` is what
    /// the rule's own latest steps have gained; `None` if it has stalled.
    pub(super) fn probe(&mut self, gain: Option<f64>) -> Result<bool> {
        let (value, (count, before)) = (self.value(), self.test.probes);
        let noise = self.evaluations.ledger()?.noise;
        let least = self.judge(|accuracy, at| accuracy.least_gain(at))?.unwrap_or(0.0).max(noise);
        let (x, old) = (&self.state.x, &self.test.probed);
        let has_changed = || self.context.space.any(|i| (x[i] - old[i]).abs() > LEAST_CHANGE * x[i].abs());
        let has_gained = count == 0 || (before - value > least && has_changed()?);
        self.test.probed = self.state.x.clone();
        self.test.probes = if has_gained { (1, value) } else { (count + 1, before) };
        let may_probe = self.test.probes.0 <= MOST_PROBES;
        let scaling = self.judge(|accuracy, at| {
            accuracy.open_window(at.state);
            may_probe.then(|| accuracy.scaling(at)).transpose()
        })?;
        let Some(scaling) = scaling.flatten() else { return Ok(false) };
        self.context.space.ensure(&mut self.state.p)?;
        blocks::set_product(&mut self.state.p, &scaling, &self.state.g);
        blocks::scale(&mut self.state.p, &-1.0);
        (self.progress.phase, self.progress.is_probe, self.test.rule_gain) = (Phase::Direction, true, gain);
        Ok(true)
    }

    /// A probe that beats the rule shows that its scaling was wrong. After any other, the rule keeps what it has learnt.
    pub(super) fn end_probe(&mut self, gain: f64) -> Result<()> {
        let has_won = self.test.rule_gain.is_none_or(|rule_gain| gain > rule_gain);
        if has_won || self.rule.traits().is_user_defined {
            self.start_afresh();
        } else {
            self.rule.restart();
        }
        if has_won && let Some(scaling) = self.judge(|accuracy, at| accuracy.scaling(at))? {
            self.rescale(&scaling);
            self.test.best = (self.value(), self.state.gg, 0);
        }
        Ok(())
    }

    /// Learns the curvature from a search that has failed, by its nearest trial beyond the minimum. Noise may spoil that
    /// one, so the nearest whose slope is far steeper than the first counts too.
    pub(super) fn measure_failed_line(&mut self) -> Result<()> {
        let (ledger, space) = (self.evaluations.ledger()?, &self.context.space);
        let Some([first_slope, ..]) = ledger.trials[0].sums else { return Ok(()) };
        for least_slope in [0.0, STEEP * first_slope.abs()] {
            let sloped = ledger.trials.iter().filter_map(|trial| trial.sums.map(|[slope, ..]| (trial, slope)));
            let beyond = sloped.filter(|(trial, slope)| trial.alpha > 0.0 && *slope > least_slope);
            let Some((trial, slope)) = beyond.min_by(|(a, _), (b, _)| a.alpha.total_cmp(&b.alpha)) else { break };
            let per_step = trial.alpha.recip();
            let (curvature, change) = ((slope - first_slope) * per_step, trial.point.value - self.value());
            let is_hidden = change.abs() <= ledger.uncertainty([self.value(), trial.point.value]);
            if is_hidden || (Taken { slope: first_slope, curvature, change }).fits_parabola(trial.alpha) {
                let h = space.combination(&[(per_step, &trial.point.g), (-per_step, self.gradient())])?;
                if let Some(accuracy) = &mut self.accuracy {
                    accuracy.curvature.measure(space, [&self.state.g, &h], [trial.alpha, curvature], 1.0)?;
                }
            }
        }
        Ok(())
    }
}
