//! The two-loop recursion of L-BFGS (Nocedal 1980), on inner products that are kept from one iteration to the next.

use super::{State, diagonal};
use crate::Result;
use crate::runtime::Space;
use crate::scalar::Scalar;

/// Pairs `(p, h = Hp)`, the oldest first.
pub(super) trait TwoLoops<S: Scalar> {
    /// `pᵢᵀhⱼ` for `i ≤ j`.
    fn ph(&self, i: usize, j: usize) -> &S;

    /// The multiples of each `h` that the first loop takes from `v`, given each `pᵀv`.
    fn first_loop<'a>(&self, along: impl Iterator<Item = &'a S>) -> Vec<S> {
        let mut a: Vec<S> = along.cloned().collect();
        for i in (0..a.len()).rev() {
            let later = S::sum_products((i + 1..a.len()).map(|j| (&a[j], self.ph(i, j))));
            a[i] = (a[i].clone() - later) / self.ph(i, i);
        }
        a
    }

    /// The multiples of each `p` that the second adds, given `hᵢᵀ` times the vector that it starts from. `B s = ρ y`.
    fn second_loop(&self, a: &[S], initial: impl IntoIterator<Item = S>, rho: &S) -> Vec<S> {
        let mut c: Vec<S> = Vec::with_capacity(a.len());
        for (i, initial) in initial.into_iter().enumerate() {
            let b = (initial + S::sum_products((0..i).map(|j| (&c[j], self.ph(j, i))))) / self.ph(i, i);
            c.push(a[i].over(rho) - b);
        }
        c
    }

    /// `p = -B⁻¹g`, given the first loop's `a`. `state.hp` holds the initial matrix times what that loop leaves of `g`.
    fn finish(&self, space: &Space, state: &mut State<S>, pairs: &[[&[S]; 2]], a: &[S]) -> Result<()> {
        let along = space.dots(&pairs.iter().map(|[_, h]| (*h, &state.hp[..])).collect::<Vec<_>>())?;
        let steps = self.second_loop(a, along, &S::one()).into_iter().zip(pairs).map(|(c, [p, _])| (-c, *p));
        space.combine(&mut state.p, &steps.chain([(-S::one(), &state.hp[..])]).collect::<Vec<_>>());
        Ok(())
    }

    /// The same from a diagonal initial matrix.
    fn solve(&self, space: &Space, state: &mut State<S>, (pairs, a): (&[[&[S]; 2]], &[S]), d: &[S]) -> Result<()> {
        let taken = a.iter().zip(pairs).map(|(a, [_, h])| (-a.clone(), *h));
        space.combine(&mut state.hp, &taken.chain([(S::one(), &state.g[..])]).collect::<Vec<_>>());
        diagonal::apply(space, d, &mut state.hp);
        self.finish(space, state, pairs, a)
    }
}
