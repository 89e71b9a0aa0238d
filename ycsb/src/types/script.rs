//! The order of one connection's commands, and the replies that it waits for.
//!
//! A write is undone in the next window, and not its own, where a server could cancel the two
//! against each other. One connection builds the whole of a key, so that its commands stay in order.

use std::collections::VecDeque;
use std::io;
use std::time::Instant;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::measured::{Measured, Undo};
use super::prefill::{self, commands_a_key};
use super::reply::Expected;
use super::request::Data;
use crate::options::Options;
use crate::report::Counts;
use crate::workload::{Kind, Operation, Sent};

pub struct Script {
    data: Data,
    stage: Stage,
    expected: VecDeque<Expected>,
    /// Not from `--seed`, or a repeated run would write what is there already.
    nonces: SmallRng,
}

enum Stage {
    /// `next` is the key that is partly built, and its next step.
    Prefill {
        steps: u32,
        next: Option<(u32, u32)>,
    },
    Measure {
        commands: Measured,
        undos: Vec<Undo>,
    },
}

impl Script {
    /// `None` for a workload with no data type.
    pub fn prefill(options: &Options) -> Option<Self> {
        Self::new(options, Stage::Prefill { steps: commands_a_key(options), next: None })
    }

    /// Likewise.
    pub fn measured(options: &Options, connection: usize) -> Option<Self> {
        let commands = Measured::new(options, connection);
        Self::new(options, Stage::Measure { commands, undos: Vec::new() })
    }

    fn new(options: &Options, stage: Stage) -> Option<Self> {
        let data = Data::new(options, options.data_type()?);
        let nonces = SmallRng::seed_from_u64(rand::random());
        Some(Self { data, stage, expected: VecDeque::new(), nonces })
    }

    pub fn has_undos(&self) -> bool {
        matches!(&self.stage, Stage::Measure { undos, .. } if !undos.is_empty())
    }

    /// Prepares up to `size` commands. `draw` gives a new operation, and a random word for it.
    pub fn fill(
        &mut self,
        out: &mut Vec<u8>,
        window: &mut Vec<Sent>,
        size: usize,
        mut draw: impl FnMut() -> Option<(Sent, u64)>,
    ) {
        let Self { data, stage, expected, nonces } = self;
        let now = Instant::now();
        let update = |key| (Operation { kind: Kind::Update, key }, now);
        match stage {
            Stage::Prefill { steps, next } => {
                while window.len() < size
                    && let Some((key, step)) =
                        next.or_else(|| draw().map(|((operation, _), _)| (operation.key, 0)))
                {
                    expected.push_back(prefill::push(data, out, key, step, || nonces.random()));
                    window.push(update(key));
                    *next = (step + 1 < *steps).then_some((key, step + 1));
                }
            }
            Stage::Measure { commands, undos } => {
                for undo in undos.drain(..) {
                    expected.push_back(commands.push_undo(data, out, undo));
                    window.push(update(undo.key));
                }
                while window.len() < size
                    && let Some((sent, choice)) = draw()
                {
                    let (reply, undo) =
                        commands.push(data, out, sent.0.key, choice as u32, nonces.random());
                    expected.push_back(reply);
                    undos.extend(undo);
                    window.push(sent);
                }
            }
        }
    }

    /// Checks the first reply of `input`, and gives its length. `None` if it is not whole yet.
    pub fn check(
        &mut self,
        input: &[u8],
        key: u32,
        counts: &mut Counts,
    ) -> io::Result<Option<usize>> {
        let len = self.expected[0].check(input, &self.data, key, counts)?;
        self.expected.pop_front_if(|_| len.is_some());
        Ok(len)
    }
}
