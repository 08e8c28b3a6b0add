//! The state of a run in lazy vectors, and the engine's two halves of an iteration on them.

use std::sync::Arc;

use super::{Graph, Lazy, locked};
use crate::Result;
use crate::rules::{Context, Proposal, State};

use crate::scalar::Scalar;

/// A direction that comes with its product stays a sum if it has at most these many terms. Each costs the step a read.
const MOST_LAZY_TERMS: usize = 2;

#[derive(Clone)]
pub struct Point<S: Scalar> {
    pub x: Lazy<S>,
    pub g: Lazy<S>,
    pub p: Option<Lazy<S>>,
    pub hp: Option<Lazy<S>>,
    /// The state has `x` and `g` too, and the engine may replace them there. A rank without rows could not tell that
    /// from their length.
    pub is_flushed: bool,
}

impl<S: Scalar> Point<S> {
    /// The vectors of `state`.
    pub fn of(graph: &Arc<Graph<S>>, state: &State<S>) -> Self {
        let [x, g, p, hp] = [&state.x, &state.g, &state.p, &state.hp].map(|values| graph.adopt(values.clone()));
        let [p, hp] =
            [(p, &state.p), (hp, &state.hp)].map(|(v, values)| (values.len() == graph.space.len()).then_some(v));
        Self { x, g, p, hp, is_flushed: true }
    }

    /// Takes over an `x` or `g` that has been replaced in `state`. The others keep their known products.
    pub fn follow(&mut self, state: &State<S>) {
        for (own, values) in [(&mut self.x, &state.x), (&mut self.g, &state.g)] {
            if self.is_flushed && !own.node.array().is_some_and(|array| array.is_same(values)) {
                *own = own.graph.adopt(values.clone());
            }
        }
    }

    /// Takes the arrays out of `state`, so that they can be written in place.
    pub fn take_from(&mut self, state: &mut State<S>) {
        (state.x, state.g, state.p, state.hp, self.is_flushed) = Default::default();
    }

    pub fn graph(&self) -> &Arc<Graph<S>> {
        &self.x.graph
    }

    /// Takes `p` as the direction, with `H p` if the rule gave that.
    pub fn propose(&mut self, context: &Context<S>, p: Lazy<S>, hp: Option<Lazy<S>>) -> Result<Proposal<S>> {
        let graph = self.graph().clone();
        (self.p, self.hp) = (None, None);
        let sums = match &hp {
            Some(hp) => {
                let is_costly = |sum: &&Lazy<S>| {
                    let count = sum.node.term_count();
                    count > MOST_LAZY_TERMS || (count > 1 && Arc::strong_count(&sum.node) > 1)
                };
                graph.evaluate(&[&p, hp].into_iter().filter(is_costly).collect::<Vec<_>>())?;
                let sums = graph.dots(&[(&self.g, &p), (&p, hp)])?;
                self.hp = Some(graph.sum(&[(S::one(), hp)]));
                sums
            }
            None => {
                // Before `p` is evaluated, the slope follows from products that the rule has mostly asked for.
                let slope = graph.dot(&self.g, &p)?;
                let hp = self.hp.insert(graph.multiply(context, &p)?);
                vec![slope, graph.dot(&p, hp)?]
            }
        };
        self.p = Some(graph.sum(&[(S::one(), &p)]));
        Ok(Proposal { slope: sums[0].clone(), curvature: sums[1].clone(), cg_step: None })
    }

    /// Records the step. It is taken at the next inner product, or by [`Self::end_step`].
    pub fn begin_step(&mut self, alpha: &S) {
        let graph = self.graph().clone();
        graph.next_iteration();
        for (vector, change) in [(&mut self.x, &self.p), (&mut self.g, &self.hp)] {
            *vector =
                graph.sum(&[(S::one(), vector), (alpha.clone(), change.as_ref().expect("a proposal comes first"))]);
        }
        let queue = &mut *locked(&graph.queue);
        queue.lagging = Arc::downgrade(&self.x.node);
        queue.due = Vec::from_iter((self.x.node.term_count() > 2).then(|| self.x.node.clone()));
        queue.due.push(self.g.node.clone());
    }

    /// Returns `gᵀg`.
    pub fn end_step(&mut self) -> Result<S> {
        // As a sum it would keep its terms from being overwritten.
        self.hp.take_if(|hp| hp.node.term_count() > 1);
        let graph = self.graph();
        let is_due = !locked(&graph.queue).due.is_empty();
        if is_due {
            graph.settle()?;
        }
        graph.dot(&self.g, &self.g)
    }

    /// Gives `state` its `x` and `g`. It gets `p` and `H p` where they are arrays, or in any case with `all`.
    pub fn flush(&mut self, state: &mut State<S>, all: bool) -> Result<()> {
        if !self.is_flushed {
            self.graph().evaluate(&[&self.x, &self.g])?;
            (state.x, state.g, self.is_flushed) = (self.x.values()?, self.g.values()?, true);
        }
        for (slot, vector) in [(&mut state.p, &self.p), (&mut state.hp, &self.hp)] {
            if let Some(vector) = vector.as_ref().filter(|vector| all || vector.node.array().is_some()) {
                *slot = vector.values()?;
            }
        }
        Ok(())
    }

    /// Whether `v` is a multiple of the direction, and which.
    pub(super) fn along_direction(&self, v: &Lazy<S>) -> Option<S> {
        let ((weight, leaf), (own, direction)) = (v.node.multiple()?, self.p.as_ref()?.node.multiple()?);
        (leaf.id == direction.id && !own.is_zero()).then(|| weight / own)
    }
}
