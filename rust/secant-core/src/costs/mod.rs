//! The cost models: what each piece of work takes, in nanoseconds on two cores.
//!
//! A cost follows from counts alone, never from a clock or the number of threads, so choices repeat on any machine.
//! Only the ratios between costs matter. Each term gives what it counts, the nanoseconds for each, and the count.
//! `benchmarks/linear/fit_costs.py` times the models' work, and prints the rates that fit best beside these.

mod work;

pub use work::{Sample, Work, record};

/// The rows and the stored entries of a matrix.
#[derive(Clone, Copy)]
pub struct Size {
    pub rows: usize,
    pub entries: usize,
}

impl Size {
    fn counts(self) -> (f64, f64) {
        (self.rows as f64, self.entries as f64)
    }
}

/// The entries of a Cholesky factor, and the multiplications that make it.
#[derive(Clone, Copy)]
pub struct Fill {
    pub entries: f64,
    pub multiplications: f64,
}

impl Fill {
    pub const NONE: Self = Self { entries: 0.0, multiplications: 0.0 };
}

// Iterations

/// What a second thread gains on a sweep. It is assumed for any number of threads, and on every machine.
const THREAD_GAIN: f64 = 1.7;
/// A matrix with fewer rows and entries than this is multiplied on one thread.
const LEAST_THREADED: usize = 32_000;

fn serial_share(size: Size) -> f64 {
    if size.rows + size.entries > LEAST_THREADED { THREAD_GAIN.recip() } else { 1.0 }
}

/// An iteration of Jacobi-preconditioned CG. A regular layout reads one triangle, without an index for each entry.
pub fn iteration(size: Size, is_regular: bool) -> Work<3> {
    let ((n, entries), share) = (size.counts(), serial_share(size));
    let (n, entries) = (share * n, share * entries);
    match is_regular {
        true => Work::new("regular iteration", [("call", 1e3, share), ("row", 3.0, n), ("entry", 0.55, entries)]),
        false => Work::new("indexed iteration", [("call", 1e3, share), ("row", 6.0, n), ("entry", 1.6, entries)]),
    }
}

/// The same for `width` columns side by side, which reads both triangles and full indices.
pub fn block_iteration(size: Size, width: usize) -> Work<3> {
    let ((n, entries), share, width) = (size.counts(), serial_share(size), width as f64);
    let (n, entries) = (share * n, share * entries);
    let terms = [("entry", 1.0, entries), ("entry × column", 0.125, entries * width), ("row × column", 5.0, n * width)];
    Work::new("block iteration", terms)
}

/// One pass over a stored vector, as in an inner product with it.
pub fn vector_pass(rows: usize) -> Work<2> {
    Work::new("vector pass", [("call", 30.0, 1.0), ("row", 0.5, rows as f64)])
}

/// A step of a minimisation whose Hessian has this size, with a cheap evaluation of the function.
pub fn smooth_step(size: Size) -> Work<3> {
    let (n, entries) = size.counts();
    Work::new("smooth step", [("call", 1e5, 1.0), ("row", 60.0, n), ("entry", 8.0, entries)])
}

/// What recycling adds to an iteration, over the share of the iterations that it saves.
pub fn recycling(rows: usize, vectors: usize) -> f64 {
    /// The small eigenproblems, spread over the iterations.
    const EIGENPROBLEMS: f64 = 300e3;
    /// Each recycled vector costs these many passes an iteration.
    const PASSES: f64 = 6.0;
    /// Recycling saves about this share of the iterations.
    const SAVED: f64 = 0.5;
    EIGENPROBLEMS + PASSES / SAVED * vectors as f64 * vector_pass(rows).cost()
}

// Multigrid

/// The usual iterations with a V-cycle.
pub const MULTIGRID_ITERATIONS: f64 = 22.0;
/// The iterations where the near-null space is not known, as for a solid without its coordinates. Those took 45 to 130.
pub const MULTIGRID_ITERATIONS_WITHOUT_MODES: f64 = 80.0;
/// The iterations on a scalar problem that is no diffusion, even rescaled. Hierarchical, edge and face elements took
/// 190 to 1,300.
pub const MULTIGRID_ITERATIONS_WITHOUT_CONSTANT: f64 = 250.0;
/// A problem that is no diffusion takes more iterations, in proportion, once the least eigenvalue on its patches is
/// below this. Solids that take the usual number have 0.18 to 0.6, a thin one has 0.03, and rubber 0.005.
pub const MULTIGRID_LOCAL_EIGENVALUE: f64 = 0.15;
/// The share of a set-up and of a cycle that is left for a solid of which only the shifts are kept.
pub const MULTIGRID_SHARE_WITHOUT_MODES: f64 = 0.6;
/// The usual iterations on a lattice of slender struts, or on discontinuous elements.
pub const MULTIGRID_ITERATIONS_ON_SPECIAL_ELEMENTS: f64 = 30.0;
/// A set-up and a cycle cost this many times as much on a lattice of slender struts.
pub const MULTIGRID_SHARE_ON_LATTICE: f64 = 2.0;
/// The share of a set-up that is left when the interpolation is reused.
pub const MULTIGRID_REFRESH: f64 = 0.6;

pub fn multigrid_set_up(size: Size) -> Work<3> {
    let (n, entries) = size.counts();
    Work::new("multigrid set-up", [("call", 5e5, 1.0), ("row", 650.0, n), ("entry", 80.0, entries)])
}

pub fn v_cycle(size: Size) -> Work<3> {
    let (n, entries) = size.counts();
    Work::new("V-cycle", [("call", 2e4, 1.0), ("row", 12.0, n), ("entry", 1.6, entries)])
}

// Orderings

/// Minimum degree runs on one thread, and cannot be interrupted. A mesh on which it would take longer is dissected.
pub const LONGEST_MINIMUM_DEGREE: f64 = 8e7;
/// The share of a factor's cost that nested dissection saves, beside minimum degree.
pub const DISSECTION_SAVING: f64 = 0.5;

/// The size is that of the graph: its vertices and edges.
pub fn minimum_degree(graph: Size) -> Work<3> {
    let (vertices, edges) = graph.counts();
    Work::new("minimum degree", [("call", 5e3, 1.0), ("vertex", 500.0, vertices), ("edge", 60.0, edges)])
}

pub fn dissection(graph: Size) -> Work<2> {
    /// The levels of the dissection are counted down to pieces of this size.
    const PIECE: f64 = 100.0;
    let (vertices, edges) = graph.counts();
    let levels = (vertices / PIECE).log2().max(1.0);
    Work::new("dissection", [("vertex × level", 100.0, vertices * levels), ("edge × level", 7.0, edges * levels)])
}

/// What an analysis takes beside the ordering itself: the graph, the elimination tree and the structure.
pub fn symbolic(size: Size) -> Work<2> {
    let (n, entries) = size.counts();
    Work::new("symbolic analysis", [("row", 100.0, n), ("entry", 15.0, entries)])
}

/// The whole analysis, for a matrix whose rows merge into a `graph` of about this size.
pub fn analysis(size: Size, graph: Size) -> f64 {
    let by_degree = minimum_degree(graph).cost();
    symbolic(size).cost() + if by_degree > LONGEST_MINIMUM_DEGREE { dissection(graph).cost() } else { by_degree }
}

/// The same where rows merge well, and so a bound from below.
pub fn least_analysis(size: Size) -> Work<3> {
    let (n, entries) = size.counts();
    Work::new("least analysis", [("call", 3e4, 1.0), ("row", 450.0, n), ("entry", 25.0, entries)])
}

/// The two breadth-first searches that order a band.
pub fn band_ordering(size: Size) -> Work<2> {
    let (n, entries) = size.counts();
    Work::new("band ordering", [("row", 30.0, n), ("entry", 4.0, entries)])
}

// Cholesky factors

/// A factor in float32 takes this share of the time to make, and of the time to apply.
pub const SINGLE_SHARE: f64 = 0.6;
/// A right-hand side then takes some more iterations, which cost these many solves in float64.
pub const SINGLE_SOLVES: f64 = 2.5;

/// The numerical factorisation, in float64.
pub fn factor(rows: usize, Fill { entries, multiplications }: Fill) -> Work<4> {
    /// The entries beyond these come on new pages, which the system must clear.
    const RESIDENT: f64 = 4e6;
    let terms = [
        ("row", 200.0, rows as f64),
        ("entry", 8.0, entries),
        ("entry on a new page", 8.0, (entries - RESIDENT).max(0.0)),
        ("multiplication", 0.055, multiplications),
    ];
    Work::new("factor", terms)
}

pub fn band_factor(rows: usize, Fill { entries, multiplications }: Fill) -> Work<3> {
    let terms = [("row", 80.0, rows as f64), ("entry", 4.0, entries), ("multiplication", 0.09, multiplications)];
    Work::new("band factor", terms)
}

/// A forward and a backward substitution with a factor of these many entries.
pub fn substitution(rows: usize, entries: f64) -> Work<2> {
    Work::new("substitution", [("row", 30.0, rows as f64), ("entry", 1.8, entries)])
}

/// Whether a factor in float32 would serve these many right-hand sides sooner.
pub fn suits_single(rows: usize, fill: Fill, solves: f64) -> bool {
    /// What float32 saves of the terms that grow with the factor. The work for each row stays.
    const SAVED: f64 = 0.45;
    /// A smaller saving is not worth the risk of having to start again in float64.
    const LEAST_SAVING: f64 = 1e7;
    let saving = SAVED * factor(0, fill).cost();
    saving > LEAST_SAVING && saving > (SINGLE_SOLVES - 1.0) * solves * substitution(rows, fill.entries).cost()
}

/// What a band costs beyond the factor in a fill-reducing order, for these many right-hand sides.
pub fn excess_of_band(rows: usize, band: Fill, solves: f64) -> f64 {
    /// That factor has about these shares of the band's entries and multiplications.
    const SPARSER: Fill = Fill { entries: 0.4, multiplications: 0.15 };
    let entries = SPARSER.entries * band.entries;
    let sparser = factor(rows, Fill { entries, multiplications: SPARSER.multiplications * band.multiplications });
    band_factor(rows, band).cost() - sparser.cost() + solves * substitution(0, band.entries - entries).cost()
}

/// A guess at a factor, from a separator with these many vertices. The factor holds a dense block of about that size.
/// The guess is close for meshes, and far too high for graphs with hubs.
pub fn guessed_fill(size: Size, separator: usize) -> Fill {
    /// The multiplications over the cube of the separator.
    const MULTIPLICATIONS: f64 = 2.5;
    fill_from(size, MULTIPLICATIONS * (separator as f64).powi(3))
}

/// About the least that a mesh's factor can be, given the thinnest separator that a breadth-first search finds.
pub fn hopeful_fill(size: Size, separator: usize) -> Fill {
    /// The multiplications over the cube of the separator, for each entry of a row. It was the least on ten kinds of
    /// mesh. Short rows have jagged levels, which overstate the separator.
    const MULTIPLICATIONS: f64 = 0.014;
    let (n, entries) = size.counts();
    fill_from(size, MULTIPLICATIONS * entries / n * (separator as f64).powi(3))
}

fn fill_from(size: Size, multiplications: f64) -> Fill {
    /// The fill over `√(rows · multiplications)`, which columns of equal length would have.
    const ENTRIES: f64 = 0.7;
    let (n, entries) = size.counts();
    Fill { entries: entries + ENTRIES * (multiplications * n).sqrt(), multiplications }
}

/// The elimination of a graph that is nearly a tree.
pub fn low_degree_factor(size: Size) -> Work<1> {
    Work::new("low-degree factor", [("entry", 40.0, size.entries as f64)])
}

pub fn low_degree_substitution(size: Size) -> Work<1> {
    Work::new("low-degree substitution", [("entry", 8.0, size.entries as f64)])
}
