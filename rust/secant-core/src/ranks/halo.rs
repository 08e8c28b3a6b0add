//! The messages between the owners of nodes and the ranks that have them as ghosts.

use std::iter::zip;
use std::ops::{Add, Range};
use std::sync::Arc;

use bytemuck::{Pod, cast_slice, cast_slice_mut};

use super::numbering::owner_and_index;
use super::{Communicator, LocalNumbering, Pending};
use crate::Result;
use crate::runtime::{Space, Vector};

#[derive(Clone, Copy)]
pub enum Direction {
    ToGhosts,
    ToOwners,
}

#[derive(Clone)]
pub struct Halo {
    pub comm: Communicator,
    pub own: usize,
    /// The unknowns of a node.
    pub width: usize,
    /// This rank's nodes that others have as ghosts, and its own ghosts.
    exported: Arc<Side>,
    ghosts: Arc<Side>,
}

/// Nodes, rank by rank.
#[derive(Clone, Default)]
struct Side {
    nodes: Vec<u32>,
    /// Each rank that has any, with how many.
    ranks: Vec<(usize, usize)>,
}

impl Side {
    fn new(nodes: Vec<u32>, counts: &[u64]) -> Self {
        let ranks = counts.iter().enumerate().filter(|&(_, &count)| count > 0);
        Self { nodes, ranks: ranks.map(|(rank, &count)| (rank, count as usize)).collect() }
    }

    /// The bytes for each rank, given those for a range of `nodes`.
    fn sizes(&self, bytes: impl Fn(Range<usize>) -> usize) -> Vec<(usize, usize)> {
        let size = |end: &mut usize, &(rank, count): &(usize, usize)| {
            *end += count;
            Some((rank, bytes(*end - count..*end)))
        };
        self.ranks.iter().scan(0, size).collect()
    }
}

/// Messages that are under way.
pub struct Exchange<'a, V> {
    pending: Option<Pending<'a>>,
    incoming: Vec<V>,
}

impl<V: Pod> Exchange<'_, V> {
    /// Waits for the values that arrive.
    pub fn finish(mut self) -> Result<Vec<V>> {
        self.pending.map_or(Ok(()), |wait| wait(cast_slice_mut(&mut self.incoming)))?;
        Ok(self.incoming)
    }
}

/// Lists of numbers that have arrived for nodes.
pub struct Lists {
    /// By node, and then by the rank that sent it.
    index: Vec<(u32, Range<usize>)>,
    pub numbers: Vector<f64>,
}

impl Lists {
    pub fn of(&self, node: usize) -> impl Iterator<Item = &[f64]> {
        let rest = &self.index[self.index.partition_point(|(at, _)| (*at as usize) < node)..];
        rest.iter().take_while(move |(at, _)| *at as usize == node).map(|(_, range)| &self.numbers[range.clone()])
    }
}

impl Halo {
    pub fn alone(own: usize, width: usize) -> Self {
        Self { comm: Communicator::default(), own, width, exported: Arc::default(), ghosts: Arc::default() }
    }

    /// Tells each owner which of its nodes this rank has as ghosts.
    pub fn new(numbering: &LocalNumbering) -> Result<Self> {
        let LocalNumbering { ref comm, own, width, .. } = *numbering;
        let Some(network) = comm.network() else {
            return Ok(Self::alone(own, width));
        };
        let mut places: Vec<u32> = (own as u32..numbering.count() as u32).collect();
        places.sort_unstable_by_key(|&place| numbering.global(place as usize));
        let (mut counts, mut wanted) = (vec![0; comm.size()], Vec::with_capacity(places.len()));
        for (rank, node) in places.iter().map(|&place| owner_and_index(numbering.global(place as usize))) {
            counts[rank] += 1;
            wanted.push(node as u32);
        }
        comm.check()?;
        let asked = network.alltoall(&counts)?;
        let (ghosts, mut exported) =
            (Side::new(places, &counts), Side::new(vec![0; asked.iter().sum::<u64>() as _], &asked));
        let [sends, receives] = [&ghosts, &exported].map(|side| side.sizes(|nodes| 4 * nodes.len()));
        network.start_exchange(cast_slice(&wanted), &sends, &receives)?(cast_slice_mut(&mut exported.nodes))?;
        Ok(Self { comm: comm.clone(), own, width, exported: Arc::new(exported), ghosts: Arc::new(ghosts) })
    }

    /// With the ghosts.
    pub fn nodes(&self) -> usize {
        self.own + self.ghosts.nodes.len()
    }

    pub fn unknowns(&self) -> usize {
        self.nodes() * self.width
    }

    /// Follows a new order of this rank's own nodes.
    pub fn renumber(&mut self, new: impl Fn(usize) -> usize) {
        Arc::make_mut(&mut self.exported).nodes.iter_mut().for_each(|node| *node = new(*node as usize) as u32);
    }

    /// The side that sends, and the one that receives.
    fn sides(&self, direction: Direction) -> [&Side; 2] {
        match direction {
            Direction::ToGhosts => [&self.exported, &self.ghosts],
            Direction::ToOwners => [&self.ghosts, &self.exported],
        }
    }

    fn start<V: Pod>(&self, direction: Direction, outgoing: &[V], width: usize) -> Result<Exchange<'_, V>> {
        let incoming = vec![V::zeroed(); self.sides(direction)[1].nodes.len() * width];
        let pending = self.comm.network().filter(|_| outgoing.len() + incoming.len() > 0).map(|network| {
            let [sends, receives] =
                self.sides(direction).map(|side| side.sizes(|nodes| nodes.len() * width * size_of::<V>()));
            network.start_exchange(cast_slice(outgoing), &sends, &receives)
        });
        Ok(Exchange { pending: pending.transpose()?, incoming })
    }

    fn exchange<V: Pod>(&self, direction: Direction, outgoing: &[V], width: usize) -> Result<Vec<V>> {
        self.start(direction, outgoing, width)?.finish()
    }

    /// This rank's nodes that others have as ghosts, rank by rank.
    pub fn exported(&self) -> &[u32] {
        &self.exported.nodes
    }

    /// Starts to send one value a node to the ghosts, so that work can overlap the messages. They arrive in the order
    /// of the ghosts' global numbers.
    pub fn start_update(&self, values: &[f64]) -> Result<Exchange<'_, f64>> {
        let outgoing: Vec<f64> = self.exported().iter().map(|&node| values[node as usize]).collect();
        self.start(Direction::ToGhosts, &outgoing, 1)
    }

    fn merge<V: Pod>(
        &self,
        direction: Direction,
        values: &mut [V],
        width: usize,
        merge: impl Fn(V, V) -> V,
    ) -> Result<()> {
        let [from, to] = self.sides(direction).map(|side| side.nodes.iter().map(|&node| node as usize * width));
        let mut outgoing = Vec::with_capacity(from.len() * width);
        from.for_each(|at| outgoing.extend(values[at..at + width].iter().copied()));
        for (at, arrived) in zip(to, self.exchange(direction, &outgoing, width)?.chunks_exact(width)) {
            zip(&mut values[at..at + width], arrived).for_each(|(value, &new)| *value = merge(*value, new));
        }
        Ok(())
    }

    /// Gives the ghosts their owners' values. In a set-up, this and `add_to_owners` must follow [`Self::checked`].
    pub fn update_ghosts<V: Pod>(&self, values: &mut [V]) -> Result<()> {
        self.update_ghost_rows(values, self.width)
    }

    /// The same with `width` values a node.
    pub fn update_ghost_rows<V: Pod>(&self, values: &mut [V], width: usize) -> Result<()> {
        self.merge(Direction::ToGhosts, values, width, |_, new| new)
    }

    /// Adds the ghosts' values to their owners'.
    pub fn add_to_owners<V: Pod + Add<Output = V>>(&self, values: &mut [V]) -> Result<()> {
        self.merge(Direction::ToOwners, values, self.width, V::add)
    }

    pub fn checked(&self) -> Result<&Self> {
        self.comm.check().map(|()| self)
    }

    /// The own part of `values`, and then the ghosts'.
    pub fn widened(&self, space: &Space, values: &Vector<f64>) -> Result<Vector<f64>> {
        if self.comm.is_serial() {
            return Ok(values.clone());
        }
        let (mut wide, own) = (Vector::filled(&space.budget, self.unknowns(), 0.0)?, self.own * self.width);
        wide[..own].copy_from_slice(&values[..own]);
        self.checked()?.update_ghosts(&mut wide).map(|()| wide)
    }

    /// Sends a value for each node, and returns those that arrive, with their nodes.
    pub fn send<V: Pod>(&self, direction: Direction, value: impl Fn(usize) -> V) -> Result<Vec<(usize, V)>> {
        let [from, to] = self.sides(direction).map(|side| side.nodes.iter().map(|&node| node as usize));
        let outgoing: Vec<V> = from.map(value).collect();
        Ok(zip(to, self.checked()?.exchange(direction, &outgoing, 1)?).collect())
    }

    /// Sends the numbers that `list` appends for each node.
    pub fn send_lists(
        &self,
        space: &Space,
        direction: Direction,
        list: impl Fn(usize, &mut Vec<f64>),
    ) -> Result<Lists> {
        let ([from, to], mut outgoing) = (self.sides(direction), Vec::new());
        let append = |&node: &u32| {
            let before = outgoing.len();
            list(node as usize, &mut outgoing);
            (outgoing.len() - before) as u32
        };
        let lengths: Vec<u32> = from.nodes.iter().map(append).collect();
        let _outgoing = space.budget.lease(size_of_val(&outgoing[..]))?;
        let coming = self.checked()?.exchange(direction, &lengths, 1)?;
        let total = |lengths: &[u32]| lengths.iter().map(|&length| length as usize).sum::<usize>();
        let mut numbers = Vector::filled(&space.budget, total(&coming), 0.0)?;
        if let Some(network) = self.checked()?.comm.network() {
            let sends = from.sizes(|nodes| 8 * total(&lengths[nodes]));
            let receives = to.sizes(|nodes| 8 * total(&coming[nodes]));
            network.start_exchange(cast_slice(&outgoing), &sends, &receives)?(cast_slice_mut(&mut numbers))?;
        }
        let range = |end: &mut usize, (&node, length): (&u32, u32)| {
            *end += length as usize;
            Some((node, *end - length as usize..*end))
        };
        let mut index: Vec<_> = zip(&to.nodes, coming).scan(0, range).collect();
        index.sort_by_key(|&(node, _)| node);
        Ok(Lists { index, numbers })
    }
}
