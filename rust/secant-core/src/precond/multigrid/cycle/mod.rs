//! The V-cycle. It smooths alike on the way down and up, so it is a fixed symmetric positive definite operator:
//!
//! ```text
//! x = S b;    x += P B_coarse Pᵀ (b - A x);    x += S (b - A x)
//! ```
//!
//! Every level is scaled to a unit diagonal, which keeps float32 in range.

mod operator;

use std::iter::zip;

pub use operator::VCycle;

use crate::Result;
use crate::kernels::real::Real;
use crate::layouts::block_sell::BlockSell;
use crate::precond::multigrid::smoothing::{Coarsest, Smoother};
use crate::ranks::Halo;
use crate::runtime::{Space, Vector};

pub struct Transfer<T> {
    pub restriction: BlockSell<T>,
    pub interpolation: BlockSell<T>,
    /// The halo of the coarse unknowns that they refer to.
    pub p_halo: Halo,
}

pub enum Level<T> {
    Smoothed(Smoother<T>, Transfer<T>),
    /// With 1 for each unknown that is eliminated, and 0 for the others.
    Eliminated(Vector<u8>, Transfer<T>),
    /// The last level, where the smoother needs no help or none could be found.
    Alone(Smoother<T>),
    Factored(Coarsest),
}

/// A level's right-hand side, its answer, and a spare vector. Each has room for the ghosts.
pub struct Work<T> {
    pub b: Vector<T>,
    pub x: Vector<T>,
    spare: Vector<T>,
}

impl<T: Real> Work<T> {
    pub fn new(space: &Space, level: &Level<T>, len: usize) -> Result<Self> {
        let vector = |len| Vector::filled(&space.budget, len, T::default());
        let smooths = matches!(level, Level::Smoothed(..) | Level::Alone(_));
        Ok(Self { b: vector(len)?, x: vector(len)?, spare: vector(if smooths { len } else { 0 })? })
    }

    /// Pre-smoothing, from `x = 0`. The first step is a multiple of `b`. If it is the only one, that multiple is
    /// returned, and `x` is not written.
    fn smooth_down(&mut self, space: &Space, smoother: &Smoother<T>) -> Result<Option<f64>> {
        smoother.halo.update_ghosts(&mut self.b)?;
        let [first, second, ref rest @ ..] = smoother.weights[..] else {
            return Ok(Some(smoother.weights[0]));
        };
        smoother.step(space, &self.b, (first, &self.b), second, &mut self.x);
        self.smooth(space, smoother, rest).map(|()| None)
    }

    fn smooth(&mut self, space: &Space, smoother: &Smoother<T>, weights: &[f64]) -> Result<()> {
        for &weight in weights {
            smoother.halo.update_ghosts(&mut self.x)?;
            smoother.step(space, &self.b, (1.0, &self.x), weight, &mut self.spare);
            std::mem::swap(&mut self.x, &mut self.spare);
        }
        Ok(())
    }
}

/// From `work[0].b` to `work[0].x`.
pub fn cycle<T: Real>(space: &Space, levels: &[Level<T>], work: &mut [Work<T>]) -> Result<()> {
    let (own, below) = work.split_first_mut().expect("a level");
    let descend = |Transfer { restriction, p_halo, .. }: &Transfer<T>, residual: &[T], below: &mut [Work<T>]| {
        restriction.multiply(space, residual, &mut below[0].b, &|_, sums, b| b.copy_from_slice(sums));
        p_halo.add_to_owners(&mut below[0].b)?;
        space.poll()?;
        cycle(space, &levels[1..], below)?;
        p_halo.update_ghosts(&mut below[0].x)
    };
    match &levels[0] {
        Level::Smoothed(smoother, transfer) => {
            let factor = own.smooth_down(space, smoother)?;
            if factor.is_none() {
                smoother.halo.update_ghosts(&mut own.x)?;
            }
            smoother.residual(space, &own.b, factor.map_or((1.0, &own.x), |factor| (factor, &own.b)), &mut own.spare);
            descend(transfer, &own.spare, below)?;
            let b = &own.b[..];
            transfer.interpolation.multiply(space, &below[0].x, &mut own.x, &|rows, sums, x| match factor.map(T::of) {
                Some(factor) => zip(x, zip(sums, &b[rows])).for_each(|(x, (&sum, &b))| *x = factor * b + sum),
                None => zip(x, sums).for_each(|(x, &sum)| *x = *x + sum),
            });
            own.smooth(space, smoother, &smoother.weights)?;
        }
        Level::Eliminated(marks, transfer) => {
            descend(transfer, &own.b, below)?;
            let b = &own.b[..];
            transfer.interpolation.multiply(space, &below[0].x, &mut own.x, &|rows, sums, x| {
                let own =
                    zip(&b[rows.clone()], &marks[rows]).map(|(&b, &mark)| if mark == 1 { b } else { T::default() });
                zip(x, zip(sums, own)).for_each(|(x, (&sum, own))| *x = sum + own);
            });
        }
        Level::Alone(smoother) => {
            let weights = &smoother.weights[..];
            match own.smooth_down(space, smoother)? {
                Some(factor) => smoother.step(space, &own.b, (factor, &own.b), weights[0], &mut own.x),
                None => own.smooth(space, smoother, weights)?,
            }
        }
        Level::Factored(coarsest) => coarsest.solve(space, &own.b, &mut own.x)?,
    }
    Ok(())
}
