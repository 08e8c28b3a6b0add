//! One level's matrix during the set-up, in float64 and unscaled.

use super::galerkin::Product;
use crate::layouts::ragged::Ragged;
use crate::ranks::Halo;
use crate::runtime::{Space, Vector};
use crate::{Result, Status};

/// A diagonal entry below this share of its mass is a rounding error: its unknown is in the null space.
pub const VOID: f64 = 4e-15;
/// One that is negative by this share shows that the matrix is indefinite, even if it was rounded to float32.
pub const NEGATIVE: f64 = -1e-5;

/// A level on all the ranks together.
#[derive(Clone, Copy)]
pub struct Whole {
    pub unknowns: usize,
    pub entries: usize,
    /// Those that have rows of it.
    pub ranks: usize,
}

pub struct Grid {
    pub matrix: Ragged<f64>,
    pub halo: Halo,
    pub whole: Whole,
    /// Positive: where the matrix has none to speak of, the mass stands in. It goes on to the ghosts, as `scale` does.
    pub diagonal: Vector<f64>,
    /// `1/√diagonal`
    pub scale: Vector<f64>,
    /// What the diagonal would be if nothing in the products had cancelled.
    pub mass: Vector<f64>,
    /// The least diagonal entry over its mass, which bounds the least eigenvalue of `D⁻¹A` from above.
    pub softest: f64,
    /// A bit for each row whose `diagonal` is twice that of `matrix`, which makes a singular one definite.
    grounds: Vec<u64>,
}

pub fn indefinite() -> crate::Error {
    Status::NotPositiveDefinite.because("the matrix is not positive definite: a coarse level of its multigrid is not")
}

fn vector(space: &Space, len: usize, entry: impl Fn(usize) -> f64 + Sync) -> Result<Vector<f64>> {
    let mut vector = Vector::filled(&space.budget, len, 0.0)?;
    space.fill(&mut vector, entry)?;
    Ok(vector)
}

impl Grid {
    pub fn new(space: &Space, matrix: Ragged<f64>, halo: Halo, diagonal: &Vector<f64>) -> Result<Self> {
        let (diagonal, own) = (halo.widened(space, diagonal)?, halo.own * halo.width);
        let [unknowns, entries, ranks] = halo.peers.total([own, matrix.entries(), usize::from(own > 0)])?;
        let whole = Whole { unknowns, entries, ranks };
        let scale = vector(space, diagonal.len(), |i| diagonal[i].sqrt().recip())?;
        Ok(Self { matrix, halo, whole, mass: diagonal.clone(), diagonal, scale, softest: 1.0, grounds: Vec::new() })
    }

    /// The level with this matrix, to which `restriction` leads.
    pub fn coarser(&self, space: &Space, restriction: &Ragged<f32>, product: Product) -> Result<Self> {
        let Product { matrix, halo, reach } = product;
        let (a, r, [modes, size], fine) = (matrix.view(), restriction.view(), restriction.shape.block, &self.mass[..]);
        let len = a.shape.rows * modes;
        let place = |k: usize| if modes == 1 { (k, 0) } else { (k / modes, k % modes) };
        let mut mass = vector(space, reach.unknowns(), |k| {
            let (c, mode) = place(k);
            let term = |weight: f32, i: usize| f64::from(weight).powi(2) * fine[i];
            let of_block = |(i, block): (usize, &[f32])| {
                (0..size).map(|at| term(block[mode * size + at], i * size + at)).sum::<f64>()
            };
            match modes * size {
                1 => r.pairs(c).map(|(i, weight)| term(weight, i)).sum(),
                area => r.blocks(c, area).map(of_block).sum(),
            }
        })?;
        reach.checked()?.add_back(&mut mass)?;
        let mut diagonal = vector(space, len, |k| {
            let (c, mode) = place(k);
            let at = a.columns(c).iter().position(|&j| j as usize == c);
            at.and_then(|at| a.blocks(c, modes * modes).nth(at)).map_or(0.0, |(_, block)| block[mode * (modes + 1)])
        })?;
        let mut softest = self.softest;
        for (entry, mass) in diagonal.iter_mut().zip(&mut *mass) {
            *mass = if *mass > 0.0 { *mass } else { 1.0 };
            let mass = *mass;
            if *entry < NEGATIVE * mass || !entry.is_finite() {
                return Err(indefinite());
            } else if *entry <= VOID * mass {
                *entry = mass;
            } else if *entry < softest * mass {
                softest = *entry / mass;
            }
        }
        Ok(Self { mass, softest, ..Self::new(space, matrix, halo, &diagonal)? })
    }

    pub fn ground(&mut self, row: usize) {
        self.grounds.resize(self.len().div_ceil(64), 0);
        self.grounds[row / 64] |= 1 << (row % 64);
    }

    #[inline(always)]
    pub fn is_ground(&self, row: usize) -> bool {
        self.grounds.get(row / 64).is_some_and(|bits| bits >> (row % 64) & 1 == 1)
    }

    /// This rank's own unknowns.
    pub fn len(&self) -> usize {
        self.halo.own * self.halo.width
    }
}
