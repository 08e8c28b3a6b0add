//! One pass over memory that evaluates several sums and takes several inner products.
//!
//! A sum is written over one of its own terms if nothing else needs that any more.

use std::collections::BTreeSet;
use std::iter::zip;
use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use super::kernel::{Kernel, Sum};
use super::lazy::{Id, Leaf, Node, Term};
use super::products::Pair;
use super::{Graph, locked};
use crate::Result;

use crate::layouts::DirectionUpdate;
use crate::rules::Context;
use crate::runtime::Vector;
use crate::runtime::disjoint::Disjoint;
use crate::scalar::Scalar;

/// A kernel with the leaves that it reads.
struct Sums<'a, S: Scalar> {
    kernel: Kernel<'a, S>,
    /// They come last, so that their arrays are free for reuse when they are dropped.
    leaves: Vec<Arc<Leaf<S>>>,
}

impl<S: Scalar> Sums<'_, S> {
    fn place(&mut self, leaf: &Arc<Leaf<S>>) -> usize {
        let at = self.leaves.iter().position(|known| known.id == leaf.id).unwrap_or_else(|| {
            self.kernel.inputs.push(leaf.values.clone());
            self.leaves.push(leaf.clone());
            self.leaves.len() - 1
        });
        self.kernel.sums.len() + at
    }
}

impl<S: Scalar> Graph<S> {
    /// Takes the terms out of these lists, and finds an array for each sum. After an error the lists are as they were.
    fn prepare(&self, lists: &mut [&mut Vec<Term<S>>]) -> Result<(Sums<'_, S>, Vec<Vector<S>>)> {
        let all = || lists.iter().enumerate().flat_map(|(k, terms)| terms.iter().map(move |term| (k, term)));
        let uses = |leaf: &Arc<Leaf<S>>| {
            let id = leaf.id;
            all().filter(move |(_, term)| term.leaf.id == id)
        };
        let is_dying = |leaf: &Arc<Leaf<S>>| {
            let handles = Arc::strong_count(leaf);
            handles <= 2 * lists.len() && handles == uses(leaf).count()
        };
        let dying: Vec<Id> = all().filter(|(_, term)| is_dying(&term.leaf)).map(|(_, term)| term.leaf.id).collect();
        let donor = |k: usize| {
            let is_last_use = |term: &Term<S>| uses(&term.leaf).all(|(j, _)| j <= k);
            let can_give =
                |term: &&Term<S>| dying.contains(&term.leaf.id) && term.leaf.values.is_unique() && is_last_use(term);
            lists[k].iter().find(can_give).map(|term| (term.leaf.id, term.leaf.values.clone()))
        };
        let arrays = (0..lists.len())
            .map(|k| donor(k).map_or_else(|| Ok((None, self.spare()?)), |(id, values)| Ok((Some(id), values))));
        let (donors, outputs): (Vec<Option<Id>>, Vec<Vector<S>>) =
            arrays.collect::<Result<Vec<_>>>()?.into_iter().unzip();
        dying.iter().for_each(|&id| locked(&self.products).retire(id));

        let diagonal = self.diagonal.diagonal().unwrap_or_default();
        let kernel = Kernel {
            sums: lists.iter().map(|_| Sum::default()).collect(),
            products: Vec::new(),
            inputs: Vec::new(),
            diagonal,
        };
        let mut sums = Sums { kernel, leaves: Vec::new() };
        for (k, terms) in lists.iter_mut().enumerate() {
            for Term { weight, leaf, is_scaled } in terms.drain(..) {
                let place =
                    donors.iter().position(|&donor| donor == Some(leaf.id)).unwrap_or_else(|| sums.place(&leaf));
                let sum = &mut sums.kernel.sums[k];
                if is_scaled { &mut sum.scaled } else { &mut sum.plain }.push((weight, place));
            }
        }
        Ok((sums, outputs))
    }

    /// Returns this process's part of the inner products.
    fn run(&self, kernel: &Kernel<S>, outputs: &mut [Vector<S>]) -> Vec<S> {
        let mut totals = vec![S::zero(); kernel.products.len()];
        let space = self.space.for_work(self.space.len() * (kernel.inputs.len() + outputs.len()));
        let outputs: Vec<_> = outputs.iter_mut().map(|output| Disjoint::new(output)).collect();
        space.visit(&mut totals, &|rows, totals| {
            // SAFETY: `visit` hands out each range of rows once.
            let mut chunks: SmallVec<[_; 8]> =
                outputs.iter().map(|output| unsafe { output.write(rows.clone()) }).collect();
            kernel.run(rows, &mut chunks, totals);
        });
        totals
    }

    pub(super) fn evaluated_apart(&self, mut terms: Vec<Term<S>>) -> Result<Vector<S>> {
        let (sums, mut outputs) = self.prepare(&mut [&mut terms])?;
        self.run(&sums.kernel, &mut outputs);
        Ok(outputs.swap_remove(0))
    }

    /// Evaluates these nodes, which differ. With `wanted`, it also takes those products and the expected ones, in one
    /// reduction.
    pub(super) fn sweep(&self, nodes: &[Arc<Node<S>>], wanted: Option<BTreeSet<Pair>>) -> Result<()> {
        let mut lists: Vec<_> = nodes.iter().map(|node| locked(&node.terms)).collect();
        let (mut sums, mut outputs) =
            self.prepare(&mut lists.iter_mut().map(|terms| &mut **terms).collect::<Vec<_>>())?;
        let mut products = locked(&self.products);
        let ids: Vec<Id> = nodes.iter().map(|_| products.new_id()).collect();
        let pairs = wanted.map_or_else(Vec::new, |wanted| products.with_expected(wanted, &ids));
        for pair in &pairs {
            let [older, younger] = [pair.older, pair.younger].map(|id| match ids.iter().position(|&new| new == id) {
                Some(k) => k,
                None => sums.place(&products.leaf(id).expect("a leaf that is asked about is alive")),
            });
            sums.kernel.products.push(([older, younger], pair.power));
        }
        drop(products);
        let mut totals =
            if nodes.is_empty() && pairs.is_empty() { Vec::new() } else { self.run(&sums.kernel, &mut outputs) };
        zip(&mut lists, zip(ids, outputs)).for_each(|(terms, (id, values))| terms.push(self.term(id, values)));
        drop((lists, sums));
        if !pairs.is_empty() {
            self.space.reduce(&mut totals)?;
        }
        let products = &mut locked(&self.products);
        zip(pairs, totals).for_each(|(pair, total)| products.learn(pair, total, false));
        Ok(())
    }

    /// Evaluates `x` and `p` within the product `hp = H p`, and returns `pᵀhp`.
    pub(super) fn sweep_in_product(&self, context: &Context<S>, [x, p]: [&Node<S>; 2], hp: &mut [S]) -> Result<S> {
        let (mut x, mut p) = (locked(&x.terms), locked(&p.terms));
        let (sums, mut outputs) = self.prepare(&mut [&mut x, &mut p])?;
        let body = |rows: Range<usize>, x: &mut [S], p: &mut [S]| sums.kernel.run(rows, &mut [x, p], &mut []);
        let [new_x, new_p] = &mut outputs[..] else { unreachable!("an output for each list") };
        let curvature = context.curvature(DirectionUpdate { x: new_x, body: &body }, new_p, hp);
        zip([&mut x, &mut p], outputs).for_each(|(terms, values)| terms.push(self.new_term(values)));
        curvature
    }
}
