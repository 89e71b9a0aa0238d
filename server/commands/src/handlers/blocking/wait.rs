//! What a blocking command waits for. Its arguments have passed its handler.

use std::time::Duration;

use hashbrown::HashSet;
use locokv_resp::{Arguments, OwnedArguments};
use locokv_store::{Entry, ValueType, Want};

use crate::arguments::timeout_seconds;
use crate::dispatch::Request;
use crate::handlers::streams::{self, BlockingRead};
use crate::refusal::Refusal;
use crate::session::Session;

pub(super) struct Wait {
    pub want: Want,
    /// Zero for none.
    pub timeout: Duration,
    /// The distinct keys, each with the command that serves the client from that key alone.
    pub sources: Vec<(Vec<u8>, OwnedArguments)>,
}

impl Wait {
    pub fn of(request: &Request<'_>) -> Result<Self, Refusal> {
        let (arguments, name) = (request.arguments, request.name().unwrap_or_default());
        let last = arguments.len() - 1;
        let (mut seen, mut sources) = (HashSet::new(), Vec::new());
        let mut add = |key: &[u8], words: &mut dyn Iterator<Item = &[u8]>| {
            if seen.insert(key.to_vec()) {
                sources.push((key.to_vec(), words.collect()));
            }
        };
        let timeout = match name {
            "xread" | "xreadgroup" => {
                let BlockingRead { timeout, group, streams } = streams::blocking_read(arguments)?;
                let (options, count) = (arguments.len() - streams.len(), streams.len() / 2);
                for (key, id) in streams.from(0).zip(streams.from(count)) {
                    add(key, &mut arguments.from(0).take(options).chain([key, id]));
                }
                let want =
                    group.map_or(Want::StreamEntries, |name| Want::GroupEntries(name.into()));
                return Ok(Self { want, timeout, sources });
            }
            "blmove" | "brpoplpush" => {
                add(&arguments[1], &mut arguments.from(0));
                &arguments[last]
            }
            "blmpop" | "bzmpop" => {
                let mut keys = Vec::new();
                request.for_each_key(Default::default(), |_, key| keys.push(key));
                for &key in &keys {
                    let head = [&arguments[0], b"0", b"1", key];
                    add(key, &mut head.into_iter().chain(arguments.from(3 + keys.len())));
                }
                &arguments[1]
            }
            _ => {
                for key in arguments.from(1).take(last - 1) {
                    add(key, &mut [&arguments[0], key, b"0"].into_iter());
                }
                &arguments[last]
            }
        };
        let want = if name.starts_with("bz") { Want::SortedSetMember } else { Want::ListElement };
        Ok(Self { want, timeout: timeout_seconds(timeout)?, sources })
    }

    /// Whether the command at `place` reads a stream from `$`, which must first be [fixed](Wait::start_at_end).
    pub fn starts_at_end(&self, place: usize) -> bool {
        self.want == Want::StreamEntries && last_word(self.sources[place].1.borrow()) == b"$"
    }

    pub fn start_at_end(
        &mut self,
        place: usize,
        entry: &Entry<'_>,
        session: &Session,
    ) -> Result<(), Refusal> {
        let (id, command) = (streams::last_id(entry, session)?, &mut self.sources[place].1);
        let old = command.borrow();
        *command = old.from(0).take(old.len() - 1).chain([&id[..]]).collect();
        Ok(())
    }

    /// Whether the key holds what the client waits for. If it does not, the client goes on waiting, except in a group.
    pub fn finds_its_type(&self, entry: &Entry<'_>) -> Result<bool, Refusal> {
        let wanted = match self.want {
            Want::ListElement => ValueType::List,
            Want::SortedSetMember => ValueType::SortedSet,
            Want::GroupEntries(_) | Want::StreamEntries => ValueType::Stream,
        };
        match (entry.value_type() == Some(wanted), &self.want) {
            (false, Want::GroupEntries(_)) => {
                Err(Refusal::coded("UNBLOCKED the stream key no longer exists"))
            }
            (is_wanted, _) => Ok(is_wanted),
        }
    }

    /// Fails if the group that the client waits in is gone from its stream.
    pub fn check_group(&self, entry: &Entry<'_>, session: &Session) -> Result<(), Refusal> {
        match &self.want {
            Want::GroupEntries(name) if !streams::has_group(entry, name, session)? => {
                Err(Refusal::coded(
                    "NOGROUP the consumer group this client was blocked on no longer exists",
                ))
            }
            _ => Ok(()),
        }
    }
}

fn last_word(arguments: Arguments<'_>) -> &[u8] {
    arguments.get(arguments.len() - 1)
}
