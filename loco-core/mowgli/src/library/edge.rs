//! One ordering between two subevents.

#[derive(Clone, Copy, Debug)]
pub(crate) struct Edge {
    /// The paper's name for the relation.
    pub name: &'static str,
    pub from: usize,
    pub to: usize,
    pub happens_before: bool,
    pub issued_before: bool,
}

impl Edge {
    /// An edge of happens-before alone.
    pub fn new(name: &'static str, (from, to): (usize, usize)) -> Self {
        Self { name, from, to, happens_before: true, issued_before: false }
    }
}
