//! The node's slowest recent commands. Those that ran together are shown with the time of the group.

use std::collections::VecDeque;
use std::time::Duration;

use locokv_resp::Arguments;
use locokv_store::clock::unix_seconds;
use parking_lot::Mutex;

const MAX_ARGUMENTS: usize = 32;
const MAX_ARGUMENT_BYTES: usize = 128;

#[derive(Default)]
pub(crate) struct SlowLog(Mutex<Records>);

#[derive(Default)]
struct Records {
    next_number: u64,
    newest_first: VecDeque<Record>,
}

pub(crate) struct Record {
    pub number: u64,
    pub unix_seconds: u64,
    pub elapsed: Duration,
    pub arguments: Vec<Vec<u8>>,
    /// Its address and its name.
    pub client: [String; 2],
}

impl SlowLog {
    /// If the request `is_secret`, only its command's name is kept.
    #[cold]
    pub fn add(
        &self,
        arguments: Arguments<'_>,
        is_secret: bool,
        elapsed: Duration,
        client: [String; 2],
        kept: usize,
    ) {
        let shorten = |(place, argument): (usize, &[u8])| match (place, arguments.len() - place) {
            (1.., _) if is_secret => b"(redacted)".to_vec(),
            (_, left @ 2..) if place == MAX_ARGUMENTS - 1 => {
                format!("... ({left} more arguments)").into()
            }
            _ => match argument.split_at_checked(MAX_ARGUMENT_BYTES) {
                Some((start, rest @ [_, ..])) => {
                    [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
                }
                _ => argument.to_vec(),
            },
        };
        let arguments = arguments.from(0).take(MAX_ARGUMENTS).enumerate().map(shorten).collect();
        let Records { next_number, newest_first } = &mut *self.0.lock();
        newest_first.push_front(Record {
            number: *next_number,
            unix_seconds: unix_seconds(),
            elapsed,
            arguments,
            client,
        });
        newest_first.truncate(kept);
        *next_number += 1;
    }

    /// Shows the records to `read`, newest first.
    pub fn read<T>(&self, read: impl FnOnce(&VecDeque<Record>) -> T) -> T {
        read(&self.0.lock().newest_first)
    }

    pub fn clear(&self) {
        self.0.lock().newest_first.clear();
    }
}
