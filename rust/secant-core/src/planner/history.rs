//! What iterating has cost so far, and from that, what a better preconditioner could save.
//!
//! This is the ski-rental problem: a set-up is bought once the iterations are predicted to cost as much.

use crate::precond::Demand;

/// Jacobi is skipped for these many matrices after it has proved too slow on one. Then it gets another try.
const MATRICES_WITHOUT_JACOBI: usize = 12;
/// A lone run that has been long tends to outlast its forecast, by up to this factor.
const MOST_OVERRUN: f64 = 4.0;

#[derive(Clone, Copy, Default)]
struct Tally {
    cost: f64,
    matrices: f64,
}

impl Tally {
    fn plus(self, cost: f64) -> Self {
        Self { cost: self.cost + cost, matrices: self.matrices + 1.0 }
    }

    fn mean(self) -> f64 {
        self.cost / self.matrices.max(1.0)
    }
}

#[derive(Default)]
pub struct CostHistory {
    /// On the present matrix, with the present preconditioner.
    spent: f64,
    /// Jacobi's cost on the run of related matrices before this one.
    earlier: Tally,
    /// Its cost on the last of those. Solves get cheaper as their initial guesses improve.
    latest: f64,
    /// The cost of the preconditioner in use: its set-up, and the matrices that it has served.
    served: Tally,
    /// The latest of those cost more than their mean, so a new set-up would lower the mean.
    pub is_stale: bool,
    /// For how many more matrices Jacobi is skipped.
    without_jacobi: usize,
    /// The last matrix needed a set-up, and this one is related to it.
    is_hard: bool,
}

impl CostHistory {
    pub fn spend(&mut self, cost: f64) {
        self.spent += cost;
    }

    /// A new preconditioner is in use. `replaces_jacobi` says that Jacobi had a try on this matrix.
    pub fn begin_preconditioner(&mut self, set_up: f64, replaces_jacobi: bool) {
        self.without_jacobi = if replaces_jacobi { MATRICES_WITHOUT_JACOBI } else { self.without_jacobi };
        (self.spent, self.served, self.is_stale) = (0.0, Tally { cost: set_up, matrices: 0.0 }, false);
    }

    /// Ends a matrix. `stays_easy` says that Jacobi solved it, and that the next is near to it.
    /// `stays_hard` says that it needed a set-up, and that the next is related.
    pub fn next_matrix(&mut self, stays_easy: bool, stays_hard: bool) {
        self.is_hard = stays_hard && self.without_jacobi > 0;
        self.without_jacobi = self.without_jacobi.saturating_sub(1);
        let spent = std::mem::take(&mut self.spent);
        self.earlier = if stays_easy { self.earlier.plus(spent) } else { Tally::default() };
        (self.served, self.latest) = (self.served.plus(spent), spent);
        self.is_stale = spent > self.served.mean();
    }

    /// What a solve that has not begun is expected to cost, going by the earlier ones.
    pub fn expected(&self, is_jacobi: bool, is_set_up_free: bool) -> f64 {
        match is_jacobi {
            true if self.is_hard => f64::INFINITY,
            true => self.spent.max(self.earlier.mean().min(self.latest)),
            false if self.is_stale || is_set_up_free => f64::INFINITY,
            false => 0.0,
        }
    }

    /// `ahead` is the cost of the rest of this solve, behind which `waiting` columns wait.
    pub fn demand(&self, iteration: usize, ahead: f64, waiting: usize) -> Demand {
        // Each waiting column should cost what this one does. A sequence is expected to go on for as long again.
        let others = waiting as f64 + self.earlier.matrices;
        let is_lone = iteration > 0 && others == 0.0;
        let ahead = if is_lone { ahead.max(self.spent.min(MOST_OVERRUN * ahead)) } else { ahead };
        let whole = if iteration > 0 { ahead + self.spent } else { ahead };
        // An early forecast can be far too high, so later matrices are judged by what has really been spent.
        let later = whole.min(self.latest.max(self.spent));
        let share = |count: f64, cost: f64| if count > 0.0 { count * cost } else { 0.0 };
        let saving = ahead + share(waiting as f64, whole) + share(self.earlier.matrices, later);
        Demand { iteration, saving, spent: self.spent + self.earlier.cost, ..Demand::required(1.0 + others) }
    }
}
