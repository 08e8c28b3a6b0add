//! Flexible CG (Notay 2000), for an `M` that varies: `M g` is made conjugate to the latest directions explicitly.
//!
//! ```text
//! p = -z + Σ (zᵀH pᵢ / pᵢᵀH pᵢ) pᵢ
//! ```

use std::collections::VecDeque;

use super::{Context, Parameter, Proposal, Rule, State, Traits};
use crate::Result;
use crate::kernels::Spares;
use crate::runtime::Vector;
use crate::saved::saved_fields;
use crate::scalar::Scalar;

pub struct FlexibleCg<S> {
    memory: Parameter<S, usize>,
    /// `p`, `H p` and `pᵀH p`, the oldest first.
    steps: VecDeque<(Vector<S>, Vector<S>, S)>,
    spares: Spares<S>,
    z: Vector<S>,
}

saved_fields!(FlexibleCg<S>: steps);

impl<S: Scalar> FlexibleCg<S> {
    pub fn new(memory: Parameter<S, usize>) -> Self {
        Self { memory, steps: VecDeque::new(), spares: Spares::default(), z: Vector::default() }
    }

    fn keep_latest(&mut self, count: usize) {
        let old = self.steps.drain(..self.steps.len().saturating_sub(count));
        self.spares.extend(old.flat_map(|(p, hp, _)| [p, hp]));
    }
}

impl<S: Scalar> Rule<S> for FlexibleCg<S> {
    fn direction(&mut self, context: &Context<S>, state: &mut State<S>) -> Result<Option<S>> {
        let (space, z) = (&context.space, context.preconditioner.image(&context.space, &state.g, &mut self.z)?);
        let pairs = self.steps.iter().map(|(_, hp, _)| (&hp[..], z)).chain([(&state.g[..], z)]);
        let mut sums = space.dots(&pairs.collect::<Vec<_>>())?;
        context.check_gz(&sums.pop().expect("the last pair"))?;
        let earlier = sums.into_iter().zip(&self.steps).map(|(sum, (p, _, curvature))| (sum / curvature, &p[..]));
        space.combine(&mut state.p, &earlier.chain([(-S::one(), z)]).collect::<Vec<_>>());
        Ok(None)
    }

    fn update(&mut self, context: &Context<S>, state: &State<S>, taken: &Proposal<S>) -> Result<()> {
        let memory = self.memory.at(context, state)?;
        if context.learns_from(&taken.curvature) {
            self.keep_latest(memory.saturating_sub(1));
            let (p, hp) =
                (self.spares.copy_of(&context.space, &state.p)?, self.spares.copy_of(&context.space, &state.hp)?);
            self.steps.push_back((p, hp, taken.curvature.clone()));
        }
        Ok(())
    }

    fn forget(&mut self) {
        self.keep_latest(0);
    }

    fn rebase(&mut self, _: &Context<S>) -> Result<()> {
        Ok(())
    }

    fn traits(&self) -> Traits {
        Traits { is_flexible: true, ..Traits::default() }
    }
}
