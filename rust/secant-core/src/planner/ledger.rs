//! What iterating has cost so far, and from that, what a better preconditioner could save.

/// What a candidate is up against. Costs are in nanoseconds.
#[derive(Clone, Copy)]
pub struct Outlook {
    pub iteration: usize,
    /// What going on as now is predicted to cost, for this right-hand side and the others.
    pub saving: f64,
    /// How many more solves are expected: waiting columns, and the rest of a sequence.
    pub others: f64,
    /// What iterating has cost, on this matrix and on those just like it.
    pub spent: f64,
    /// What an iteration with Jacobi costs.
    pub plain: f64,
    /// No candidate is in use.
    pub is_plain: bool,
    /// A candidate did not fit in the memory.
    pub lacks_room: bool,
}

impl Outlook {
    /// Tells the user that this was done now, and why.
    pub fn note(&self, deed: &str) -> String {
        format!("{deed} at iteration {}, as iterating on was predicted to cost more", self.iteration)
    }
}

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
pub struct Ledger {
    /// On the present matrix, with the present preconditioner.
    spent: f64,
    /// Jacobi's cost on the run of related matrices before this one.
    earlier: Tally,
    /// The cost of the candidate in use: its set-up, and the matrices that it has served.
    served: Tally,
    /// The latest of those cost more than their mean, so a new set-up lowers the mean.
    is_worn: bool,
    /// For how many more matrices Jacobi is not tried, as it has proved too slow for one like them.
    distrust: usize,
    is_hard: bool,
}

/// Matrices change, so after these many Jacobi gets another try.
const DISTRUST: usize = 12;

impl Ledger {
    pub fn spend(&mut self, cost: f64) {
        self.spent += cost;
    }

    /// `has_tried` says that Jacobi had a try on this matrix.
    pub fn invest(&mut self, set_up: f64, has_tried: bool) {
        self.distrust = if has_tried { DISTRUST } else { self.distrust };
        (self.spent, self.served, self.is_worn) = (0.0, Tally { cost: set_up, matrices: 0.0 }, false);
    }

    /// Closes the account of a matrix. `should_continue` says that Jacobi solved it, and that the next is near to it.
    /// `stays_hard` says that it took a candidate, and that the next is related.
    pub fn next_matrix(&mut self, should_continue: bool, stays_hard: bool) {
        (self.is_hard, self.distrust) = (stays_hard && self.distrust > 0, self.distrust.saturating_sub(1));
        let spent = std::mem::take(&mut self.spent);
        self.earlier = if should_continue { self.earlier.plus(spent) } else { Tally::default() };
        self.served = self.served.plus(spent);
        self.is_worn = spent > self.served.mean();
    }

    /// What a solve that has not begun is expected to cost, going by the earlier ones.
    pub fn expected(&self, is_plain: bool, is_set_up_free: bool) -> f64 {
        match is_plain {
            true if self.is_hard => f64::INFINITY,
            true => self.spent.max(self.earlier.mean()),
            false if self.is_worn || is_set_up_free => f64::INFINITY,
            false => 0.0,
        }
    }

    /// `ahead` is the cost of the rest of this solve, behind which `waiting` columns wait.
    pub fn outlook(&self, iteration: usize, ahead: f64, waiting: usize) -> Outlook {
        // Waiting columns will each cost what this one does, and a sequence that has gone on will go on as long.
        let others = waiting as f64 + self.earlier.matrices;
        // A lone run that has been long tends to outlast its forecast.
        let ahead = if iteration > 0 && others == 0.0 { ahead.max(self.spent.min(4.0 * ahead)) } else { ahead };
        let whole = if iteration > 0 { ahead + self.spent } else { ahead };
        let saving = if others > 0.0 { ahead + others * whole } else { ahead };
        Outlook {
            iteration,
            saving,
            others,
            spent: self.spent + self.earlier.cost,
            plain: 0.0,
            is_plain: true,
            lacks_room: false,
        }
    }
}
