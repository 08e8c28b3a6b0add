//! How many more iterations a run will take, judged by how it has gone.

/// A plateau predicts no end at all, yet most end soon. So a forecast is never more than this many
/// times the iterations so far.
pub const MOST_AHEAD: f64 = 18.0;

/// A run whose residual falls only as a power of the iterations is assumed to speed up at least this much.
const LEAST_GROWTH: f64 = 1.25;

/// Extrapolates how far the least residual fell over the later half of `history`. With a steady rate, each doubling
/// of the iterations gains twice as many digits as the one before. A run that is slowing down gains fewer.
pub fn remaining_iterations(history: &[f64], goal: f64) -> f64 {
    let (taken, half) = (history.len() - 1, history.len() / 2);
    let least =
        |from: usize, to: usize| history[from.min(taken)..=to.min(taken)].iter().copied().fold(f64::INFINITY, f64::min);
    // CG's first residuals often rise, so each stretch is judged by its later part.
    let (first, then, now) = (least(half / 4, half / 2), least(half / 2, half), least(half, taken));
    let (earlier, gain) = ((first / then).ln(), (then / now).ln().max(f64::MIN_POSITIVE));
    let needed = (now / goal.max(f64::EPSILON * history[0])).ln().max(0.0);
    let stretches = 2.0 * (half - half / 2) as f64 / taken.saturating_sub(half) as f64;
    let growth = if taken >= 6 && earlier > 0.0 { (gain / earlier * stretches).clamp(LEAST_GROWTH, 2.0) } else { 2.0 };
    let doublings = (1.0 + needed / gain * (growth - 1.0) / growth).log(growth);
    (2.0 * taken.saturating_sub(half).max(1) as f64 * (doublings.exp2() - 1.0)).min(MOST_AHEAD * taken as f64)
}
