//! The program as far as it has been parsed, and looking names up in it.

use super::tokens::{Parsed, Tokens};
use crate::program::{Node, Program};

#[derive(Default)]
pub(super) struct Parser {
    pub program: Program,
    /// For each register: its thread, and whether it is sure to hold a word.
    pub registers: Vec<(usize, bool)>,
    /// For each call so far, its line.
    pub lines: Vec<usize>,
}

impl Parser {
    pub fn check_unused(&self, name: &str) -> Parsed<()> {
        if self.find_object(name).is_ok() || self.find_register(name).is_some() {
            Err(format!("the name {name} is taken. Each is used once in a program"))
        } else {
            Ok(())
        }
    }

    pub fn node(&self, tokens: &mut Tokens<'_>) -> Parsed<Node> {
        let node = tokens.number("a node's number")?;
        if self.program.nodes.contains(&node) {
            Ok(node)
        } else {
            Err(format!("node {node} is not declared"))
        }
    }

    pub fn find_object(&self, name: &str) -> Parsed<usize> {
        self.program
            .objects
            .iter()
            .position(|object| object.name == name)
            .ok_or_else(|| format!("{name} is not declared"))
    }

    pub fn find_register(&self, name: &str) -> Option<usize> {
        self.program.registers.iter().position(|register| register == name)
    }
}
