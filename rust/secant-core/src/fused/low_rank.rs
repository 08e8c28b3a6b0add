//! `B = scale · B₀ + U C Uᵀ` with lazy columns. `M U` and `UᵀM U` are remembered for the columns that stay, so a solve
//! costs O(nk).

use std::sync::Arc;

use ndarray::Array2;

use super::{Graph, Lazy, Point, locked};
use crate::Result;
use crate::lowrank::{LowRank, checked_woodbury_core, times};
use crate::rules::Context;
use crate::runtime::Vector;
use crate::scalar::Scalar;

#[derive(Clone)]
pub struct LazyLowRank<S: Scalar> {
    pub scale: S,
    pub columns: Vec<Lazy<S>>,
    pub core: Array2<S>,
}

impl<S: Scalar> LazyLowRank<S> {
    pub fn evaluated(&self) -> Result<LowRank<S>> {
        let columns = self.columns.iter().map(Lazy::values).collect::<Result<_>>()?;
        Ok(LowRank { scale: self.scale.clone(), columns, core: self.core.clone() })
    }

    /// `p = -B⁻¹g`, by Woodbury's identity.
    pub fn direction(&self, context: &Context<S>, g: &Lazy<S>) -> Result<Lazy<S>> {
        let (graph, k) = (&g.graph, self.columns.len());
        let image = |column: &Lazy<S>| {
            let known = locked(&column.node.image).clone().filter(|(bases, _)| *bases == context.bases);
            match known {
                Some((_, node)) => Ok(Lazy { node, graph: graph.clone() }),
                None if context.preconditioner.is_identity() => Ok(column.clone()),
                None => graph
                    .precondition(context, column)
                    .inspect(|image| *locked(&column.node.image) = Some((context.bases, image.node.clone()))),
            }
        };
        graph.evaluate(&self.columns.iter().filter(|column| column.node.term_count() > 1).collect::<Vec<_>>())?;
        let images = self.columns.iter().map(image).collect::<Result<Vec<_>>>()?;
        // Each entry is taken as `youngerᵀM older`, however the rule orders the columns from one step to the next.
        let age = |i: usize| self.columns[i].node.terms().first().map(|term| term.leaf.id);
        let triangle = (0..k).flat_map(|i| (0..=i).map(move |j| (i, j)));
        let gram = triangle.map(|(i, j)| if age(i) > age(j) { (i, j) } else { (j, i) });
        let pairs = gram.map(|(i, j)| (&self.columns[i], &images[j])).chain(images.iter().map(|image| (image, g)));
        let sums = graph.dots(&pairs.collect::<Vec<_>>())?;
        let gram = Array2::from_shape_fn((k, k), |(i, j)| sums[i.max(j) * (i.max(j) + 1) / 2 + i.min(j)].clone());
        let weights = times(&checked_woodbury_core(&self.scale, &self.core, &gram)?, &sums[sums.len() - k..]);
        let z = graph.precondition(context, g)?;
        let parts = weights.into_iter().zip(&images).chain([(-S::one(), &z)]);
        Ok(graph.sum(&parts.map(|(weight, vector)| (weight / &self.scale, vector)).collect::<Vec<_>>()))
    }

    /// `B₀v` without `M`, if `v` is along the step that this matrix gave: `scale · B₀p = α Hp - g - U C Uᵀp`.
    pub fn base_along_step(&self, point: &Point<S>, alpha: &S, v: &Lazy<S>) -> Result<Option<Lazy<S>>> {
        let (graph, Some(p), Some(hp)) = (point.graph(), &point.p, &point.hp) else {
            return Ok(None);
        };
        let Some(unit) = point.along_direction(v).map(|multiple| multiple / &self.scale) else {
            return Ok(None);
        };
        let weights =
            times(&self.core, &graph.dots(&self.columns.iter().map(|column| (column, p)).collect::<Vec<_>>())?);
        let parts = weights.into_iter().zip(&self.columns).chain([(S::one(), &point.g), (-alpha.clone(), hp)]);
        let image = graph.sum(&parts.map(|(weight, vector)| (-weight * &unit, vector)).collect::<Vec<_>>());
        graph.evaluate(&[&image]).map(|()| Some(image))
    }
}

impl<S: Scalar> Graph<S> {
    /// Each array as the one of `earlier` that has its entries on every rank, or else as a new leaf.
    pub fn recognise(self: &Arc<Self>, arrays: &[&[S]], earlier: &[Lazy<S>]) -> Result<Vec<Lazy<S>>> {
        let known: Vec<Option<Vector<S>>> = earlier.iter().map(|column| column.node.array()).collect();
        let differs =
            |array: &[S], known: &Option<Vector<S>>| S::from_f64(f64::from(u8::from(known.as_deref() != Some(array))));
        let mut counts: Vec<S> =
            arrays.iter().flat_map(|array| known.iter().map(|known| differs(array, known))).collect();
        if !counts.is_empty() {
            self.space.reduce(&mut counts)?;
        }
        let column =
            |(i, array): (usize, &&[S])| match counts[i * known.len()..][..known.len()].iter().position(S::is_zero) {
                Some(j) => Ok(earlier[j].clone()),
                None => self.spare().map(|mut copy| {
                    self.space.copy(&mut copy, array);
                    self.adopt(copy)
                }),
            };
        arrays.iter().enumerate().map(column).collect()
    }
}
