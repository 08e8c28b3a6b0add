//! The two sweeps of PCG, set up once for many iterations on the same vectors.
//!
//! On a matrix in cache, setting a sweep up and passing it to another core costs a third as much as the sweep. Here
//! only the coefficients and the sums are passed. The bits are those of single sweeps.

use std::iter::zip;
use std::ops::Range;

use super::product::Fused;
use super::{Layout, Window};
use crate::kernels::blocks;
use crate::runtime::Space;
use crate::runtime::disjoint::Disjoint;
use crate::runtime::pool::{Padded, Task};
use crate::runtime::sharing::{Partials, Parts};

/// What the next sweep does.
#[derive(Clone, Copy, Default)]
struct Command {
    alpha: f64,
    /// `None` for [`CgSweeps::update_gradient`].
    beta: Option<f64>,
    products: u64,
}

pub struct CgSweeps<'a> {
    fused: Fused<'a>,
    g: Disjoint<'a, f64>,
    /// `M`, where none is the identity.
    diagonal: Option<&'a [f64]>,
    parts: Parts,
    /// Two for each chunk.
    sums: Partials<'a, f64>,
    command: Padded<Command>,
}

impl CgSweeps<'_> {
    pub fn with<R>(
        space: &Space,
        layout: &dyn Layout,
        [x, p, g, hp]: [&mut [f64]; 4],
        diagonal: Option<&[f64]>,
        body: impl FnOnce(&mut CgSweeps) -> R,
    ) -> R {
        let (parts, mut room) = (space.parts(|row| layout.work_before(row)), Default::default());
        let (fused, sums) = (Fused::new(space, layout, &parts, [x, p, hp], &[]), Partials::new(&parts, 2, &mut room));
        body(&mut CgSweeps { fused, g: Disjoint::new(g), diagonal, parts, sums, command: Padded::default() })
    }

    /// `x += α p;  p = β p - M g;  hp = H p`, and returns `pᵀhp`.
    #[inline(always)]
    pub fn update_and_multiply(&mut self, alpha: f64, beta: f64) -> f64 {
        let Fused { space, layout, x, p, y, .. } = &mut self.fused;
        if space.chunks() == 1 {
            blocks::update_x_and_p(x.whole(), p.whole(), &alpha, &beta, self.diagonal, self.g.whole());
            return layout.multiply(
                0..space.len(),
                Window { first: 0, values: p.whole() },
                Window { first: 0, values: y.whole() },
            );
        }
        self.command.0 = Command { alpha, beta: Some(beta), products: self.command.0.products + 1 };
        self.fused.space.run_balanced(&self.parts, self);
        self.totals()[0]
    }

    /// `g += α hp`, and returns `[gᵀg, gᵀM g]`.
    #[inline(always)]
    pub fn update_gradient(&mut self, alpha: f64) -> [f64; 2] {
        if self.fused.space.chunks() == 1 {
            return blocks::add_and_norms(self.g.whole(), &alpha, self.fused.y.whole(), self.diagonal);
        }
        self.command.0 = Command { alpha, beta: None, ..self.command.0 };
        self.fused.space.run(self.parts.len(), self);
        self.totals()
    }

    fn totals(&self) -> [f64; 2] {
        let mut totals = [0.0; 2];
        // SAFETY: no sweep is under way.
        unsafe { self.sums.add_to(&self.parts, &mut totals) };
        totals
    }
}

impl Task for CgSweeps<'_> {
    fn run(&self, i: usize) {
        let (Command { alpha, beta, products }, space) = (self.command.0, self.fused.space);
        let diagonal = |rows: &Range<usize>| self.diagonal.map(|diagonal| &diagonal[rows.clone()]);
        // SAFETY: a sweep runs each part once.
        let sums = unsafe { self.sums.of(&self.parts, i) }.as_chunks_mut::<2>().0;
        if let Some(beta) = beta {
            let update = |rows: Range<usize>, x: &mut [f64], p: &mut [f64]| {
                // SAFETY: nothing writes `g` during a product.
                blocks::update_x_and_p(x, p, &alpha, &beta, diagonal(&rows), unsafe { self.g.read(rows) });
            };
            // SAFETY: a sweep runs each part once, and `products` counts the rounds.
            return unsafe { self.fused.run_part(i, products, &update, sums.iter_mut().map(|[sum, _]| sum)) };
        }
        // Backwards, each sweep starts where the last has left the most in cache.
        for (rows, sums) in zip(space.each_chunk(self.parts[i].chunks.clone()).rev(), sums.iter_mut().rev()) {
            // SAFETY: the parts do not overlap, and nothing writes `hp` while `g` is updated.
            let (g, hp) = unsafe { (self.g.write(rows.clone()), self.fused.y.read(rows.clone())) };
            *sums = blocks::add_and_norms(g, &alpha, hp, diagonal(&rows));
        }
    }
}
