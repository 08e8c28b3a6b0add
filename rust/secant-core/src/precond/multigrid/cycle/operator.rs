//! A hierarchy as an operator on the user's vectors: `M = S B S`, where `S` scales and renumbers.

use std::sync::Mutex;

use super::{Level, Work, cycle};
use crate::Result;
use crate::kernels::real::Real;
use crate::runtime::{Space, Vector};
use crate::sparse::Renumbering;

/// A scaled right-hand side with a norm within `2^±RANGE` is safe in float32.
const RANGE: f64 = 40.0;

pub struct VCycle<T> {
    levels: Vec<Level<T>>,
    /// In the order of the levels.
    scale: Vector<f64>,
    order: Option<Renumbering>,
    work: Mutex<Vec<Work<T>>>,
    lengths: Vec<usize>,
}

impl<T: Real> VCycle<T> {
    pub fn new(
        space: &Space,
        levels: Vec<Level<T>>,
        lengths: Vec<usize>,
        scale: Vector<f64>,
        order: Option<Renumbering>,
    ) -> Result<Self> {
        let mut cycle = Self { levels, scale, order, work: Mutex::default(), lengths };
        cycle.work = Mutex::new(cycle.new_work(space)?);
        Ok(cycle)
    }

    fn new_work(&self, space: &Space) -> Result<Vec<Work<T>>> {
        self.levels.iter().zip(&self.lengths).map(|(level, &len)| Work::new(space, level, len)).collect()
    }

    /// `b = factor · S g`. Returns its largest entry, before it is rounded.
    fn enter(&self, space: &Space, g: &[f64], factor: f64, b: &mut [T]) -> f64 {
        let len = self.order.as_ref().map_or(g.len(), |order| order.old.len());
        let parts = b[..len]
            .chunks_mut(len.div_ceil(space.threads()).max(1))
            .scan(0, |start, b| Some((std::mem::replace(start, *start + b.len())..*start, b)));
        let largest = space.map(parts.collect(), |(rows, b)| {
            // The bits of absolute values are in the same order as the values, and compare without a test for NaN.
            let mut largest = 0;
            let mut store = |(b, scale): (&mut T, &f64), g: f64| {
                let value = g * factor * scale;
                (*b, largest) = (T::of(value), largest.max((value.abs().to_bits() >> 32) as i32));
            };
            let slots = b.iter_mut().zip(&self.scale[rows.clone()]);
            match &self.order {
                Some(order) => slots
                    .zip(&order.old[rows])
                    .for_each(|(slot, &i)| store(slot, g.get(i as usize).map_or(0.0, |&g| g))),
                None => slots.zip(&g[rows]).for_each(|(slot, &g)| store(slot, g)),
            }
            largest
        });
        f64::from_bits((largest.into_iter().max().unwrap_or(0) as u64) << 32)
    }

    pub fn apply(&self, space: &Space, g: &[f64], z: &mut [f64]) -> Result<()> {
        // A second thread that uses the same preconditioner gets vectors of its own.
        let (mut shared, mut own) = (self.work.try_lock().ok(), Vec::new());
        if shared.is_none() {
            own = self.new_work(space)?;
        }
        let work = shared.as_deref_mut().unwrap_or(&mut own);
        let (mut sizes, mut unit) = ([self.enter(space, g, 1.0, &mut work[0].b)], 1.0);
        space.reduce(&mut sizes)?;
        let [size] = sizes;
        if size.is_normal() && size.log2().abs() > RANGE {
            unit = size.log2().round().exp2();
            self.enter(space, g, unit.recip(), &mut work[0].b);
        }
        cycle(space, &self.levels, work)?;
        let (x, scale) = (&work[0].x[..], &self.scale[..]);
        space.each([z], |rows, [z]| match &self.order {
            Some(order) => z
                .iter_mut()
                .zip(&order.new[rows])
                .for_each(|(z, &i)| *z = x[i as usize].into() * scale[i as usize] * unit),
            None => z
                .iter_mut()
                .zip(x[rows.clone()].iter().zip(&scale[rows]))
                .for_each(|(z, (&x, scale))| *z = x.into() * scale * unit),
        });
        Ok(())
    }
}
