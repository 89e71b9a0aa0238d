//! Commands that run on their key's primary: their bytes, running them there, and their replies.
//!
//! The commands of one client on one key go together. Numbers are little-endian.
//!
//! ```text
//! there:  | protocol: u8 | for each command: | arguments: u16 | for each: | length: u16 | bytes |
//! back:   for each command: | the key existed: 1 bit, length: 31 bits | reply |
//! ```
//!
//! The store carries the database. A command is counted on the node that its client is connected to.

use std::rc::Rc;

use bumpalo::Bump;
use locokv_resp::{Allocator, Arguments, Protocol, Reply};
use locokv_store::{Entries, Entry, Executor, MAX_FORWARDED_BYTES, MAX_REPLY_BYTES};

use super::lookup::Table;
use super::request::Request;
use crate::session::{Session, WorkerContext};

const EXISTED: u32 = 1 << 31;

const _: () = assert!(MAX_FORWARDED_BYTES <= u16::MAX as usize);

/// Runs the commands that are forwarded to one worker.
pub struct ForwardedCommands {
    table: &'static Table,
    session: Session,
}

/// Appends commands that come to no more than [`MAX_FORWARDED_BYTES`].
#[inline]
pub fn encode_forwarded<'r, 'a: 'r>(
    session: &Session,
    requests: impl Iterator<Item = &'r Request<'a>>,
    out: &mut Vec<u8>,
) {
    out.push(session.protocol() as u8);
    for Request { arguments, .. } in requests {
        out.extend_from_slice(&(arguments.len() as u16).to_le_bytes());
        for argument in arguments.from(0) {
            out.extend_from_slice(&(argument.len() as u16).to_le_bytes());
            out.extend_from_slice(argument);
        }
    }
}

/// Moves the reply to `request` from the front of `replies` to `output`. Gives whether it is an error.
#[inline]
pub fn relay_reply(
    session: &Session,
    request: &Request<'_>,
    replies: &mut &[u8],
    output: &mut Vec<u8>,
) -> bool {
    let head = u32::from_le_bytes(take_array(replies));
    let reply = replies.split_off(..(head & !EXISTED) as usize).expect("a whole reply");
    if !request.writes {
        let existed = head & EXISTED != 0;
        session.counts().record_lookups(existed.into(), (!existed).into());
    }
    session.write_regardless(reply, output);
    let is_error = reply.first() == Some(&b'-');
    if is_error {
        session.counts().record_error(reply);
    }
    is_error
}

impl ForwardedCommands {
    pub fn new(table: &'static Table, context: Rc<WorkerContext>) -> Self {
        Self { table, session: Session::without_client(context) }
    }
}

impl Executor for ForwardedCommands {
    fn execute<'a>(
        &self,
        command: &'a [u8],
        scratch: &'a Bump,
        entry: &mut Entry<'a>,
        replies: &mut Vec<u8>,
    ) -> bool {
        let is_resp3 = command[0] == Protocol::Resp3 as u8;
        let protocol = if is_resp3 { Protocol::Resp3 } else { Protocol::Resp2 };
        let mut rest = &command[1..];
        self.session.clear_lack_of_memory();
        while !rest.is_empty() {
            let count = u16::from_le_bytes(take_array(&mut rest)).into();
            let ranges = scratch.alloc_slice_fill_with(count, |_| {
                let len = usize::from(u16::from_le_bytes(take_array(&mut rest)));
                let start = command.len() - rest.len();
                rest = &rest[len..];
                start..start + len
            });
            let request = Request::new(self.table, Arguments::new(command, ranges));
            let existed = if entry.exists() { EXISTED } else { 0 };
            replies.extend_from_slice(&[0; 4]);
            let start = replies.len();
            let reply = Reply::new(replies, protocol).within(self);
            if let Err(refusal) = request.run(&self.session, Entries::one(entry), reply) {
                if refusal.is_void() {
                    return false;
                }
                replies.truncate(start);
                Reply::new(replies, protocol).error(refusal);
            }
            let head = existed | (replies.len() - start) as u32;
            replies[start - 4..start].copy_from_slice(&head.to_le_bytes());
            if self.session.lacks_memory() || replies.len() > MAX_REPLY_BYTES {
                return false;
            }
        }
        true
    }
}

impl Allocator for ForwardedCommands {
    /// A command whose reply is refused lacks memory, and so is declined.
    fn grow(&self, output: &mut Vec<u8>, more: usize, is_short: bool) -> bool {
        let has_room = is_short || output.len() + more <= MAX_REPLY_BYTES;
        if has_room {
            output.reserve(more)
        } else {
            drop(self.session.out_of_memory())
        }
        has_room
    }
}

#[inline]
fn take_array<const N: usize>(bytes: &mut &[u8]) -> [u8; N] {
    let (first, rest) = bytes.split_first_chunk().expect("peers send whole commands and replies");
    *bytes = rest;
    *first
}
