//! Sums, maxima and tests over all the entries of a space, on every rank. Every rank must call them.

use super::Space;
use crate::Result;

impl Space {
    pub fn sum_of(&self, term: impl Fn(usize) -> f64 + Sync) -> Result<f64> {
        self.sweep([], |rows, []| [rows.map(&term).sum::<f64>()]).map(|[sum]| sum)
    }

    /// The largest of the terms and 0. It passes over NaN.
    pub fn max_of(&self, term: impl Fn(usize) -> f64) -> Result<f64> {
        self.max_over_ranks((0..self.len()).map(term).fold(0.0, f64::max))
    }

    pub fn max_over_ranks(&self, own: f64) -> Result<f64> {
        let Some(reducer) = &self.reducer else { return Ok(own) };
        let mut all = vec![0.0; reducer.ranks()];
        all[reducer.rank()] = own;
        reducer.allreduce(&mut all).map(|()| all.into_iter().fold(f64::NEG_INFINITY, f64::max))
    }

    pub fn on_any_rank(&self, own: bool) -> Result<bool> {
        let mut count = [f64::from(u8::from(own))];
        self.reduce(&mut count).map(|()| count != [0.0])
    }

    pub fn any(&self, holds: impl Fn(usize) -> bool) -> Result<bool> {
        self.on_any_rank((0..self.len()).any(holds))
    }

    pub fn all(&self, holds: impl Fn(usize) -> bool) -> Result<bool> {
        self.any(|i| !holds(i)).map(|fails| !fails)
    }
}
