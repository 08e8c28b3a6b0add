//! Strength of connection: which neighbours a row depends on strongly.
//!
//! ```text
//! scalars:  -aᵢⱼ ≥ θ maxₖ(-aᵢₖ),   with the weight wᵢⱼ = -aᵢⱼ / aᵢᵢ
//! blocks:    wᵢⱼ ≥ θ maxₖ wᵢₖ,     with wᵢⱼ = ‖Dᵢ^-½ Aᵢⱼ Dⱼ^-½‖_F
//! ```

use crate::Result;
use crate::kernels::simd::{lanes, without_gathers};
use crate::precond::multigrid::grid::Grid;
use crate::runtime::Space;
use crate::sparse::{BlockCsr, BlockCsrView, Builder, RowBuffer, Shape, with_sizes};

/// A row whose other entries sum to less than this share of its diagonal is left to the smoother.
const DOMINATED: f64 = 0.25;

pub struct Strength(BlockCsr<f32>);

/// Each row holds its weights, and then its excess.
#[derive(Clone, Copy)]
pub struct Graph<'a>(BlockCsrView<'a, f32>);

impl<'a> Graph<'a> {
    pub fn len(&self) -> usize {
        self.0.shape.rows
    }

    #[inline(always)]
    pub fn neighbours(&self, i: usize) -> &'a [u32] {
        self.0.without_last().columns(i)
    }

    #[inline(always)]
    pub fn weights(&self, i: usize) -> impl Iterator<Item = (usize, f32)> + use<'a> {
        self.0.without_last().pairs(i)
    }

    #[inline(always)]
    pub fn batches<const N: usize>(&self, i: usize, body: impl FnMut([u32; N], [f32; N])) {
        self.0.without_last().batches(i, body);
    }

    /// The row's sum over its diagonal entry: by how much the diagonal dominates.
    #[inline(always)]
    pub fn excess(&self, i: usize) -> f64 {
        self.0.row(i).1.last().map_or(0.0, |&excess| excess.into())
    }
}

impl Strength {
    pub fn graph(&self) -> Graph<'_> {
        Graph(self.0.view())
    }

    pub fn of_scalars(space: &Space, grid: &Grid, theta: f64) -> Result<Self> {
        let (a, diagonal) = (grid.matrix.view(), &grid.diagonal[..]);
        let row = |_: &mut (), i: usize, out: &mut RowBuffer<f32>| {
            without_gathers(
                #[inline(always)]
                || {
                    let (inverse, mut least, mut sum, mut size) = (diagonal[i].recip(), 0.0, 0.0, 0.0);
                    for &value in a.row(i).1 {
                        (least, sum, size) =
                            (if value < least { value } else { least }, sum + value, size + value.abs());
                    }
                    let ground = if grid.is_ground(i) { 0.5 } else { 0.0 };
                    if size * inverse + ground > 1.0 + DOMINATED && least < 0.0 {
                        a.batches::<8>(
                            i,
                            #[inline(always)]
                            |columns, values| {
                                out.push_marked(
                                    columns,
                                    lanes(|k| (-values[k] * inverse) as f32),
                                    lanes(|k| values[k] <= theta * least),
                                )
                            },
                        );
                    }
                    out.push(i, (sum * inverse + ground).max(0.0) as f32);
                },
            )
        };
        Builder::new(space, a.shape, || Ok(()), row).build().map(Self)
    }

    pub fn of_blocks(space: &Space, grid: &Grid, theta: f32) -> Result<Self> {
        let (a, scale) = (grid.matrix.view(), &grid.scale[..]);
        let row = |norms: &mut Vec<f32>, i: usize, out: &mut RowBuffer<f32>| {
            norms.clear();
            with_sizes!(size = a.shape.block[0], [3, 6], {
                let left = &scale[i * size..][..size];
                norms.extend(a.blocks(i, size * size).map(|(j, block)| {
                    let right = &scale[j * size..][..size];
                    let row =
                        |r: usize| (0..size).map(|c| (left[r] * block[r * size + c] * right[c]).powi(2)).sum::<f64>();
                    if i == j { 0.0 } else { ((0..size).map(row).sum::<f64>() as f32).sqrt() }
                }))
            });
            let least = theta * norms.iter().copied().fold(0.0, f32::max);
            if f64::from(norms.iter().sum::<f32>()) > DOMINATED {
                let strong = a.columns(i).iter().zip(&*norms).filter(|&(_, &norm)| norm > least);
                strong.for_each(|(&j, &norm)| out.push(j as usize, norm));
            }
            out.push(i, 0.0);
        };
        Builder::new(space, Shape::scalar(a.shape.rows, a.shape.columns), || Ok(Vec::new()), row).build().map(Self)
    }
}
