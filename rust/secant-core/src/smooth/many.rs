//! Independent minimisations of one size, which wait for their evaluations together.

use super::{Answer, Interruption, Minimizer, Next, Outcome};
use crate::kernels::simd::prefetch;
use crate::runtime::{Space, Vector};
use crate::{Error, Result};

/// One step of a small run takes about as long as a sweep over these many entries.
const ENTRIES_A_STEP: usize = 1_000;

/// The runs that one thread keeps, so that their memory stays with that thread's cache and allocator.
#[derive(Default)]
struct Share {
    /// Each with its row.
    running: Vec<(usize, Box<Minimizer>)>,
    ended: Vec<(usize, Outcome)>,
    /// What the running ones wait for, by rows.
    points: Vec<f64>,
}

impl Share {
    /// `answers` has one for each running minimisation, unless this is the first round.
    fn advance<'a>(&mut self, mut answers: impl Iterator<Item = Answer<&'a [f64]>>) -> Result<()> {
        let ended = self.ended.len();
        let advanced = (0..self.running.len()).try_for_each(|k| {
            // The runs lie all over the heap, and a step takes about as long as fetching one does.
            self.running.get(k + 2).iter().for_each(|(_, run)| prefetch_whole(&**run));
            self.running.get(k + 1).iter().for_each(|(_, run)| run.prefetch_parts());
            let (row, run) = &mut self.running[k];
            answers.next().map_or(Ok(()), |answer| run.tell(answer))?;
            while run.advance(None)? == Next::Step {}
            match run.request()? {
                Some(request) => self.points.extend_from_slice(&request.x),
                None => self.ended.push((*row, run.outcome(Interruption::Pause)?)),
            }
            Ok(())
        });
        let mut rows = self.ended[ended..].iter().map(|(row, _)| row).peekable();
        self.running.retain(|(row, _)| rows.next_if_eq(&row).is_none());
        advanced
    }
}

fn prefetch_whole<T: ?Sized>(value: &T) {
    let first = std::ptr::from_ref(value).cast::<u8>();
    (0..size_of_val(value)).step_by(64).for_each(|offset| prefetch(first.wrapping_add(offset)));
}

impl Minimizer {
    fn prefetch_parts(&self) {
        prefetch_whole(&*self.rule);
        prefetch_whole(&*self.evaluations.0);
        [&self.state.x, &self.state.g, &self.state.p, &self.state.hp]
            .into_iter()
            .filter_map(Vector::header)
            .for_each(prefetch);
    }
}

pub struct Many {
    /// For the vectors of one run.
    space: Space,
    shares: Vec<Share>,
    has_begun: bool,
}

impl Many {
    #[allow(clippy::vec_box)]
    pub fn new(space: Space, runs: Vec<Box<Minimizer>>) -> Self {
        // Plugins would only take turns at Python's lock.
        let has_plugin = runs.iter().any(|run| run.rule.traits().is_user_defined || run.policy.is_user_defined());
        let space = space.for_work(if has_plugin { 0 } else { runs.len() * (ENTRIES_A_STEP + space.len()) });
        let (mut shares, count) = (Vec::from_iter((0..space.threads()).map(|_| Share::default())), runs.len());
        runs.into_iter()
            .enumerate()
            .for_each(|(row, run)| shares[row * space.threads() / count].running.push((row, run)));
        Self { space, shares, has_begun: false }
    }

    /// The rows that wait for an evaluation, in order.
    pub fn waiting(&self) -> impl Iterator<Item = usize> {
        self.shares.iter().flat_map(|share| &share.running).map(|(row, _)| *row)
    }

    /// Tells the waiting runs their values and gradients, and returns the points that are wanted next. Both are by rows.
    pub fn advance(&mut self, values: Option<&[f64]>, gradients: &[f64]) -> Result<Vec<f64>> {
        let (n, has_begun) = (self.space.len(), std::mem::replace(&mut self.has_begun, true));
        let told = if has_begun { self.waiting().count() } else { 0 };
        if gradients.len() != told * n || values.is_some_and(|values| values.len() != told) {
            return Err(Error::Invalid("there must be a value and a gradient for each waiting run".into()));
        }
        let mut first = 0;
        let tasks = self.shares.iter_mut().map(|share| {
            let places = first..(first + share.running.len()).min(told);
            first = places.end;
            (share, places)
        });
        self.space.parallel_for(tasks, |(share, places)| {
            share.points.clear();
            share.advance(
                places.map(|k| Answer {
                    value: values.map(|values| values[k]),
                    gradient: Some(&gradients[k * n..][..n]),
                }),
            )
        })?;
        Ok(Vec::from_iter(self.shares.iter().map(|share| &share.points[..])).concat())
    }

    /// In the order of the rows.
    pub fn outcomes(&self, interruption: Interruption) -> Result<Vec<Outcome>> {
        let mut all = Vec::from_iter(self.shares.iter().flat_map(|share| share.ended.iter().cloned()));
        for (row, run) in self.shares.iter().flat_map(|share| &share.running) {
            all.push((*row, run.outcome(interruption)?));
        }
        all.sort_unstable_by_key(|(row, _)| *row);
        Ok(all.into_iter().map(|(_, outcome)| outcome).collect())
    }
}
