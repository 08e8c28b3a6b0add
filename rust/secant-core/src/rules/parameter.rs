//! Parameters of rules, fixed or chosen anew at each iteration.

use super::{Context, State};
use crate::scalar::Scalar;
use crate::{Error, Result};

pub type Callback<S, T> = Box<dyn Fn(&Context<S>, &State<S>) -> Result<T> + Send>;

pub enum Parameter<S, T = S> {
    Fixed(T),
    Dynamic(Callback<S, T>),
}

impl<S: Scalar, T: Clone> Parameter<S, T> {
    pub fn at(&self, context: &Context<S>, state: &State<S>) -> Result<T> {
        match self {
            Self::Fixed(value) => Ok(value.clone()),
            Self::Dynamic(callback) => callback(context, state),
        }
    }

    pub fn is_dynamic(&self) -> bool {
        matches!(self, Self::Dynamic(_))
    }
}

impl<S: Scalar> Parameter<S, Vec<S>> {
    /// One value for each of `count` terms; a single value stands for all.
    pub fn for_terms(&self, context: &Context<S>, state: &State<S>, count: usize) -> Result<Vec<S>> {
        if count == 0 {
            return Ok(Vec::new());
        }
        match self.at(context, state)? {
            values if values.len() == count => Ok(values),
            values if values.len() == 1 => Ok(vec![values[0].clone(); count]),
            values => Err(Error::Invalid(format!(
                "rho gave {} values at iteration {}, where the matrix has {count} terms",
                values.len(),
                state.iteration
            ))),
        }
    }
}

/// Which of the steps or gradients so far a rule holds on to.
#[derive(Clone)]
pub struct Selection {
    pub first: usize,
    pub last: usize,
    pub listed: Vec<usize>,
}

impl Selection {
    pub const ALL: Self = Self { first: usize::MAX, last: 0, listed: Vec::new() };

    /// Whether `index` is chosen from `indices`, the numbers that have come up since the last restart.
    pub(super) fn contains(&self, indices: &std::ops::Range<usize>, index: usize) -> bool {
        index - indices.start < self.first || indices.end - index <= self.last || self.listed.contains(&index)
    }

    /// Refuses a listed index that is neither held nor from before the last restart.
    pub(super) fn check(
        &self,
        name: &str,
        indices: &std::ops::Range<usize>,
        is_held: impl Fn(usize) -> bool,
    ) -> Result<()> {
        match self.listed.iter().find(|&&index| index >= indices.start && !is_held(index)) {
            None => Ok(()),
            Some(index) if *index >= indices.end => {
                Err(Error::Invalid(format!("{name} lists {index}, which is yet to come")))
            }
            Some(index) => Err(Error::Invalid(format!(
                "{name} lists {index}, which an earlier iteration left out; what is dropped cannot come back"
            ))),
        }
    }
}
