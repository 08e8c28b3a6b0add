//! Dynamic load balancing, from each thread's recent speed. Cores differ: some are built smaller, and some share their
//! units with another program. No result depends on how rows are shared, so the faster take more.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// The speeds are a moving average over about this much work.
const MEMORY: Duration = Duration::from_millis(1);
/// The largest weight of one job in that average, however long it was.
const MOST_WEIGHT: f32 = 0.25;
/// One job's speed counts as no further from the mean than this factor.
const SPREAD: f32 = 2.5;
/// Smaller changes do not repay moving rows from one core's cache to another's.
const SLACK: f32 = 0.06;

struct Speed(AtomicU32);

impl Speed {
    fn get(&self) -> f32 {
        f32::from_bits(self.0.load(Relaxed))
    }

    fn set(&self, speed: f32) {
        self.0.store(speed.to_bits(), Relaxed);
    }
}

/// For each thread, the running estimate and the speed in use. They average about 1.
pub(crate) struct LoadBalancer(Vec<[Speed; 2]>);

impl LoadBalancer {
    pub fn even(threads: usize) -> Self {
        Self((0..threads).map(|_| [1f32; 2].map(|speed| Speed(speed.to_bits().into()))).collect())
    }

    pub fn speed(&self, thread: usize) -> f32 {
        self.0.get(thread).map_or(1.0, |[_, in_use]| in_use.get())
    }

    /// Takes the work that each of the first threads did in one job, and its time.
    pub fn learn(&self, done: impl Iterator<Item = (usize, Duration)> + Clone) {
        let rates = done.clone().map(|(work, time)| work as f32 / time.as_secs_f32());
        if !rates.clone().all(f32::is_normal) {
            return;
        }
        let (count, longest) =
            done.fold((0, Duration::ZERO), |(count, longest), (_, time)| (count + 1, time.max(longest)));
        let (mean, weight) =
            (rates.clone().sum::<f32>() / count as f32, longest.div_duration_f32(MEMORY).min(MOST_WEIGHT));
        let mut has_moved = false;
        for (rate, [estimate, in_use]) in rates.zip(&self.0) {
            estimate.set(estimate.get() + weight * ((rate / mean).clamp(SPREAD.recip(), SPREAD) - estimate.get()));
            has_moved |= (estimate.get() - in_use.get()).abs() > SLACK * in_use.get();
        }
        if has_moved {
            self.0.iter().take(count).for_each(|[estimate, in_use]| in_use.set(estimate.get()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ratio_after(jobs: usize, micros: [u64; 2]) -> f32 {
        let balancer = LoadBalancer::even(2);
        (0..jobs).for_each(|_| balancer.learn(micros.into_iter().map(|time| (100, Duration::from_micros(time)))));
        balancer.speed(0) / balancer.speed(1)
    }

    #[test]
    fn follows_a_lasting_difference() {
        assert!((ratio_after(1000, [10, 20]) - 2.0).abs() < 0.2);
    }

    #[test]
    fn ignores_small_differences_and_times_of_zero() {
        assert_eq!([ratio_after(1000, [100, 105]), ratio_after(1, [10, 20]), ratio_after(9, [0, 5000])], [1.0; 3]);
    }

    #[test]
    fn a_stalled_thread_keeps_some_work() {
        assert!(ratio_after(1000, [10, 1_000_000]) < SPREAD * SPREAD);
    }
}
