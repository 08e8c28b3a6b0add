//! Why a run ended, and what can go wrong on the way.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Converged,
    MaxIterations,
    PrecisionLimit,
    NotPositiveDefinite,
    BadPreconditioner,
    Breakdown,
    NonFinite,
    Stopped,
    Infeasible,
    Unbounded,
}

impl Status {
    /// In the order of their numbers.
    pub const ALL: [Self; 10] = [
        Self::Converged,
        Self::MaxIterations,
        Self::PrecisionLimit,
        Self::NotPositiveDefinite,
        Self::BadPreconditioner,
        Self::Breakdown,
        Self::NonFinite,
        Self::Stopped,
        Self::Infeasible,
        Self::Unbounded,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Converged => "converged",
            Self::MaxIterations => "max_iterations",
            Self::PrecisionLimit => "precision_limit",
            Self::NotPositiveDefinite => "not_positive_definite",
            Self::BadPreconditioner => "bad_preconditioner",
            Self::Breakdown => "breakdown",
            Self::NonFinite => "non_finite",
            Self::Stopped => "stopped",
            Self::Infeasible => "infeasible",
            Self::Unbounded => "unbounded",
        }
    }

    /// Ends the run with this status; the engine still returns its best `x`.
    pub fn because(self, cause: impl Into<String>) -> Error {
        Error::Halt(self, cause.into())
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Input that cannot be right.
    #[error("{0}")]
    Invalid(String),
    /// Without a `limit`, it was the system that refused.
    #[error("{}", shortage(*needed, *limit))]
    Memory { needed: usize, limit: Option<usize> },
    /// The iteration cannot go on.
    #[error("{1}")]
    Halt(Status, String),
    /// An error from the caller's own code, handed back as it came.
    #[error("{0}")]
    External(Box<dyn std::error::Error + Send + Sync>),
}

fn shortage(needed: usize, limit: Option<usize>) -> String {
    match limit {
        Some(limit) => format!("memory_limit is {limit} bytes, and the method needs at least {needed}"),
        None => format!("out of memory: the system's limit leaves no room for {needed} more bytes"),
    }
}

pub type Result<T> = std::result::Result<T, Error>;

/// For work that only saves time: `None` if it failed, unless that was by the caller's own exception or Ctrl-C.
pub(crate) fn optional<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error @ Error::External(_)) => Err(error),
        other => Ok(other.ok()),
    }
}
