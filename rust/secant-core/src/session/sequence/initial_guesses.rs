//! An initial guess from earlier solutions: the best in their span, in the norm of the new matrix (Fischer's
//! projection).

use std::collections::VecDeque;

use crate::Result;
use crate::kernels::blocks::add_scaled;
use crate::rules::Context;
use crate::runtime::{Space, Vector};

const MOST_KEPT: usize = 6;
/// The products are spent only where some earlier `b` explains this share of the new one's square.
const RELATED: f64 = 0.1;

#[derive(Default)]
pub(super) struct InitialGuesses {
    /// The latest first: `x`, and `b` scaled to length 1.
    solved: VecDeque<(Vector<f64>, Vector<f64>)>,
}

impl InitialGuesses {
    pub fn record(&mut self, space: &Space, x: &[f64], b: &[f64]) -> Result<()> {
        let per_length = space.dot(b, b)?.sqrt().recip();
        self.solved.truncate(MOST_KEPT - 1);
        // The next solve's own vectors come first.
        let _reserve = space.budget.lease(8 * super::RESERVED_VECTORS * space.len())?;
        if per_length.is_normal() {
            self.solved.push_front((space.combination(&[(per_length, x)])?, space.combination(&[(per_length, b)])?));
        }
        Ok(())
    }

    /// It takes one product for each solution that it uses, and stops once `goal` is met. Given `x0`, it corrects that,
    /// which can only lower its error in the norm of the matrix.
    pub fn guess(
        &self,
        context: &Context<f64>,
        (b, x0): (&[f64], Option<&[f64]>),
        goal: f64,
    ) -> Result<Option<Vector<f64>>> {
        let space = &context.space;
        let mut along = space
            .dots(&self.solved.iter().map(|(_, earlier)| (&earlier[..], b)).chain([(b, b)]).collect::<Vec<_>>())?;
        let bb = along.pop().filter(|bb| bb.is_normal()).unwrap_or(f64::INFINITY);
        if along.iter().map(|along| along * along).sum::<f64>() < RELATED * bb {
            return Ok(None);
        }
        let (mut x, mut residual) = (space.zeros()?, space.copy_of(b)?);
        if let Some(x0) = x0 {
            context.multiply(x0, &mut x)?;
            (residual, x) = (space.combination(&[(1.0, b), (-1.0, &x)])?, space.copy_of(x0)?);
        }
        let first = space.dot(&residual, &residual)?;
        if x0.is_some() && !(goal * goal..f64::INFINITY).contains(&first) {
            return Ok(None);
        }
        let mut basis: Vec<(Vector<f64>, Vector<f64>, f64)> = Vec::new();
        for (solution, _) in &self.solved {
            // Made conjugate to the others before the product, since solutions in a row are nearly parallel.
            let mut v = solution.clone();
            for _ in 0..2 * usize::from(!basis.is_empty()) {
                let projections = space.dots(&basis.iter().map(|(_, av, _)| (&av[..], &v[..])).collect::<Vec<_>>())?;
                let terms = basis
                    .iter()
                    .zip(projections)
                    .map(|((earlier, _, energy), projection)| (-projection / energy, &earlier[..]));
                v = space.combination(&terms.chain([(1.0, &v[..])]).collect::<Vec<_>>())?;
            }
            let mut av = space.zeros()?;
            context.multiply(&v, &mut av)?;
            let energy = space.dot(&v, &av)?;
            let weight = space.dot(&v, &residual)? / energy;
            if energy > 0.0 && weight.is_finite() {
                space.each([&mut x, &mut residual], |rows, [x, residual]| {
                    add_scaled(x, &weight, &v[rows.clone()]);
                    add_scaled(residual, &-weight, &av[rows]);
                });
                basis.push((v, av, energy));
            }
            if space.dot(&residual, &residual)?.sqrt() <= goal {
                break;
            }
        }
        Ok((space.dot(&residual, &residual)? < first).then_some(x))
    }
}
