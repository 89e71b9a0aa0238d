//! `model` says plainly what a stream does, `random` compares the two, and `cases` has single behaviours.

mod cases;
mod model;
mod random;
