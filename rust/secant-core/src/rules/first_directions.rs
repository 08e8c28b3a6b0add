//! The first directions of CG, to which the later ones are kept conjugate. In exact arithmetic they are so already.

use super::{Proposal, State};
use crate::Result;
use crate::kernels::blocks;
use crate::runtime::{Space, Vector};
use crate::scalar::Scalar;

pub(super) struct FirstDirections<S> {
    most: usize,
    /// `d`, `Hd` and `dᵀHd`
    kept: Vec<(Vector<S>, Vector<S>, S)>,
}

impl<S: Scalar> FirstDirections<S> {
    pub fn new(most: usize) -> Self {
        Self { most, kept: Vec::new() }
    }

    pub fn is_used(&self) -> bool {
        self.most > 0
    }

    pub fn forget(&mut self) {
        self.kept.clear();
    }

    /// Corrects `pcg.p` and `pcg.hp`, so that the gradient after the exact step is orthogonal to the kept directions.
    pub fn correct(&mut self, space: &Space, pcg: &mut State<S>, along: &mut Proposal<S>) -> Result<()> {
        if !self.kept.is_empty() {
            let ds: Vec<&[S]> = self.kept.iter().map(|(d, ..)| &d[..]).collect();
            let [along_h, along_g] = space.cross([(&ds, &pcg.hp), (&ds, &pcg.g)])?;
            let per_step = -along.curvature.over(&along.slope);
            let weights: Vec<S> = (self.kept.iter().zip(along_h).zip(along_g))
                .map(|(((.., size), h), g)| -(h + g * &per_step) / size)
                .collect();
            let State { p, hp, g, .. } = pcg;
            let all = space.for_work(2 * ds.len() * space.len());
            [along.slope, along.curvature] = all.sweep([p, hp], |rows, [p, hp]| {
                for (weight, (d, hd, _)) in weights.iter().zip(&self.kept) {
                    blocks::add_scaled(p, weight, &d[rows.clone()]);
                    blocks::add_scaled(hp, weight, &hd[rows.clone()]);
                }
                blocks::dots([(&g[rows], p), (hp, p)])
            })?;
        }
        if self.kept.len() < self.most {
            self.kept.push((space.copy_of(&pcg.p)?, space.copy_of(&pcg.hp)?, along.curvature.clone()));
        }
        Ok(())
    }
}
