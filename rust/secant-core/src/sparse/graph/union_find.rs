//! Union-find with path halving, for the connected parts of a graph of which some vertices are grounded.
//!
//! Vertex `i` has the label `i + 1`, and `parents[i]` is its parent's label, which is never larger. A root is its own
//! parent. Label 0 is the ground, so a part that touches the ground has that as its root.

pub const GROUND: u32 = 0;

/// The label of the root above `label`.
#[inline(always)]
pub fn find(parents: &mut [u32], mut label: u32) -> u32 {
    while label != GROUND && parents[label as usize - 1] != label {
        let parent = parents[label as usize - 1];
        let grandparent = if parent == GROUND { GROUND } else { parents[parent as usize - 1] };
        (parents[label as usize - 1], label) = (grandparent, grandparent);
    }
    label
}

/// Joins the part with this `root` to the part of `label`, and returns their new root.
#[inline(always)]
pub fn union(parents: &mut [u32], root: u32, label: u32) -> u32 {
    let other = find(parents, label);
    if other != root {
        parents[root.max(other) as usize - 1] = root.min(other);
    }
    root.min(other)
}
