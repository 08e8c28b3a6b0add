//! A vector as a linear combination of stored ones, which is not evaluated until it must be.

use std::sync::{Arc, Mutex, Weak};

use super::{Graph, locked};
use crate::Result;
use crate::runtime::Vector;
use crate::scalar::Scalar;

/// Freed arrays that are kept for the next ones. An iteration of the rules that were tried frees up to four.
const MOST_SPARES: usize = 4;
/// A sum with more terms than this is evaluated at once.
const MOST_TERMS: usize = 256;
/// So is a sum that alone keeps more arrays alive than this.
const MOST_TEMPORARIES: usize = 6;

/// The iteration in which an array was made, and its number within that. A steady rule repeats the numbers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub(super) struct Id {
    pub iteration: usize,
    pub number: usize,
}

pub(super) type Spares<S> = Mutex<Vec<Vector<S>>>;

pub(super) fn keep<S: Scalar>(spares: &Spares<S>, values: Vector<S>) {
    let spares = &mut *locked(spares);
    if values.is_unique() && !values.is_empty() && spares.len() < MOST_SPARES {
        spares.push(values);
    }
}

/// An array that never changes while anything refers to it.
pub(super) struct Leaf<S: Scalar> {
    pub id: Id,
    pub values: Vector<S>,
    pub spares: Weak<Spares<S>>,
}

impl<S: Scalar> Drop for Leaf<S> {
    fn drop(&mut self) {
        if let Some(spares) = self.spares.upgrade() {
            keep(&spares, std::mem::take(&mut self.values));
        }
    }
}

#[derive(Clone)]
pub(super) struct Term<S: Scalar> {
    pub weight: S,
    pub leaf: Arc<Leaf<S>>,
    /// The leaf is multiplied by a diagonal `M`.
    pub is_scaled: bool,
}

/// Evaluating it replaces its terms by a single one with the same value.
pub(super) struct Node<S: Scalar> {
    pub terms: Mutex<Vec<Term<S>>>,
    /// `M` times it, where a `LowRank` has needed that, with the context's count of `B₀`s at the time.
    pub image: Mutex<Option<(usize, Arc<Node<S>>)>>,
}

impl<S: Scalar> Node<S> {
    pub fn terms(&self) -> Vec<Term<S>> {
        locked(&self.terms).clone()
    }

    pub fn term_count(&self) -> usize {
        locked(&self.terms).len()
    }

    /// Its weight and leaf, if it is a multiple of one.
    pub fn multiple(&self) -> Option<(S, Arc<Leaf<S>>)> {
        match &locked(&self.terms)[..] {
            [Term { weight, leaf, is_scaled: false }] => Some((weight.clone(), leaf.clone())),
            _ => None,
        }
    }

    pub fn array(&self) -> Option<Vector<S>> {
        self.multiple().filter(|(weight, _)| *weight == S::one()).map(|(_, leaf)| leaf.values.clone())
    }
}

#[derive(Clone)]
pub struct Lazy<S: Scalar> {
    pub(super) node: Arc<Node<S>>,
    pub(super) graph: Arc<Graph<S>>,
}

impl<S: Scalar> Lazy<S> {
    pub fn graph(&self) -> &Arc<Graph<S>> {
        &self.graph
    }

    /// Its entries. This changes nothing, so one rank may ask alone.
    pub fn values(&self) -> Result<Vector<S>> {
        self.node.array().map_or_else(|| self.graph.evaluated_apart(self.node.terms()), Ok)
    }
}

impl<S: Scalar> Graph<S> {
    /// It is not on the list of pending sums.
    pub(super) fn with_terms(self: &Arc<Self>, terms: Vec<Term<S>>) -> Lazy<S> {
        Lazy { node: Arc::new(Node { terms: Mutex::new(terms), image: Mutex::default() }), graph: self.clone() }
    }

    /// `Σ weight · vector` with like terms gathered and zeros dropped, for the engine's own use.
    pub(super) fn sum(self: &Arc<Self>, parts: &[(S, &Lazy<S>)]) -> Lazy<S> {
        let mut terms: Vec<Term<S>> = Vec::new();
        for (factor, part) in parts {
            let earlier = terms.len();
            for term in locked(&part.node.terms).iter() {
                let weight = factor.times(&term.weight);
                let is_like = |other: &&mut Term<S>| other.leaf.id == term.leaf.id && other.is_scaled == term.is_scaled;
                match terms[..earlier].iter_mut().find(is_like) {
                    Some(like) => like.weight += weight,
                    None => terms.push(Term { weight, leaf: term.leaf.clone(), is_scaled: term.is_scaled }),
                }
            }
        }
        terms.retain(|term| !term.weight.is_zero());
        self.with_terms(terms)
    }

    /// The same for a plugin, which may keep it. If it does, it is evaluated with the next step.
    pub fn combination(self: &Arc<Self>, parts: &[(S, &Lazy<S>)]) -> Result<Lazy<S>> {
        let sum = self.sum(parts);
        // The sum before this one still holds each temporary too.
        let temporaries = locked(&sum.node.terms).iter().filter(|term| Arc::strong_count(&term.leaf) <= 2).count();
        if temporaries > MOST_TEMPORARIES || sum.node.term_count() > MOST_TERMS {
            self.evaluate(&[&sum])?;
        }
        Ok(self.pending(sum))
    }
}
