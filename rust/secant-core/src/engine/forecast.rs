//! How many more iterations a run will take, judged by how it has gone.

/// A plateau predicts no end at all, yet most end soon. So a forecast is never more than this many
/// times the iterations so far.
const MOST_AHEAD: f64 = 18.0;

/// Extrapolates the rate at which the least residual fell over the later half of `history`.
pub fn remaining_iterations(history: &[f64], goal: f64) -> f64 {
    let (taken, half) = (history.len() - 1, history.len() / 2);
    let least = |norms: &[f64]| norms.iter().copied().fold(f64::INFINITY, f64::min);
    // CG's first residuals often rise, so the earlier half is judged by its later part.
    let (then, now) = (least(&history[half / 2..=half.min(taken)]), least(&history[half.min(taken)..]));
    let rate = (then / now).ln() / (taken.saturating_sub(half)).max(1) as f64;
    let goal = goal.max(f64::EPSILON * history[0]);
    ((now / goal).ln().max(0.0) / rate.max(f64::MIN_POSITIVE)).min(MOST_AHEAD * taken as f64)
}
