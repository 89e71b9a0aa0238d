//! Several values as one: each register has the highest rank that it has in any of them.

use super::error::Error;
use super::estimate::Histogram;
use super::header::{self, Encoding};
use super::register::{REGISTERS, Register};
use super::{dense, sparse, value};

pub struct Union {
    ranks: Vec<u8>,
    has_dense_part: bool,
}

impl Default for Union {
    fn default() -> Self {
        Self { ranks: vec![0; REGISTERS], has_dense_part: false }
    }
}

impl Union {
    /// After an error, the union may hold a part of the value.
    pub fn include(&mut self, value: &[u8]) -> Result<(), Error> {
        let raise = |held: &mut u8, rank: u8| *held = rank.max(*held);
        match header::parse(value)? {
            (Encoding::Dense, body) => {
                self.has_dense_part = true;
                dense::ranks(body)
                    .enumerate()
                    .for_each(|(index, rank)| raise(&mut self.ranks[index], rank));
                Ok(())
            }
            (Encoding::Sparse, body) => sparse::for_each_run(body, |registers, rank| {
                self.ranks[registers].iter_mut().for_each(|held| raise(held, rank));
            }),
        }
    }

    /// As PFCOUNT of several keys.
    pub fn count(&self) -> i64 {
        Histogram::of(self.ranks.iter().copied()).estimate()
    }

    /// As PFMERGE: `destination` keeps its own elements too. An error leaves it as it was.
    pub fn merge_into(&self, destination: &mut Vec<u8>) -> Result<(), Error> {
        value::validate(destination)?;
        if self.has_dense_part {
            value::make_dense(destination)?;
        }
        for (index, &rank) in self.ranks.iter().enumerate().filter(|&(_, &rank)| rank > 0) {
            value::raise(destination, Register { index, rank })?;
        }
        header::mark_stale(destination);
        Ok(())
    }
}
