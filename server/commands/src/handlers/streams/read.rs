//! XREAD and XREADGROUP. Both check all their streams first, then find what each has to give, and then reply.

use std::ops::Range;
use std::time::Duration;

use locokv_resp::{Arguments, Protocol, Reply, excerpt};
use locokv_store::clock::unix_ms;
use locokv_store::{Entries, Entry};
use locokv_types::streams::{Id, Stream};

use super::groups::noting_new_consumer;
use super::parse::{all_if_zero, clamped, exact_id, integer_or};
use super::replies::{no_key_or_group, reply_entries, reply_range, undone_if_refused};
use crate::arguments::{timeout_ms, word};
use crate::dispatch::{Call, Outcome};
use crate::refusal::Refusal;
use crate::session::Session;

struct Read<'a> {
    count: u64,
    timeout: Duration,
    /// A group's name and a consumer's.
    reader: Option<[&'a [u8]; 2]>,
    will_acknowledge: bool,
    /// The keys, and then as many ids.
    streams: Arguments<'a>,
}

/// What a read with BLOCK waits for.
pub(crate) struct BlockingRead<'a> {
    /// Zero for none.
    pub timeout: Duration,
    pub group: Option<&'a [u8]>,
    /// The keys, and then as many ids.
    pub streams: Arguments<'a>,
}

/// What one stream gives.
enum Batch {
    New(Range<u64>),
    Pending(Vec<Id>),
}

pub(crate) fn xread(Call { arguments, entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let (read, mut batches) = (Read::parse(arguments, false)?, Vec::new());
    for (place, given) in read.ids().enumerate() {
        let stream = Stream::open(&entries[place], session.sizes())?;
        let after = match given {
            b"$" => stream.history().last_id,
            b">" => {
                return Err(Refusal::other(
                    "The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
                ));
            }
            _ => exact_id(given)?,
        };
        batches.extend(Batch::new(stream.ranks_after(after, read.count)?).map(|new| (place, new)));
    }
    read.reply(&entries, batches, &mut reply, session)
}

pub(crate) fn xreadgroup(Call { arguments, entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let read = Read::parse(arguments, false)?;
    let [name, _] =
        read.reader.ok_or_else(|| Refusal::other("Missing GROUP option for XREADGROUP"))?;
    let mut starts = Vec::new();
    for (place, given) in read.ids().enumerate() {
        if Stream::open(&entries[place], session.sizes())?.group(name)?.is_none() {
            let key = &read.streams[place];
            return Err(no_key_or_group(key, name, " in XREADGROUP with GROUP option"));
        }
        starts.push(first_pending_id(given)?);
    }
    undone_if_refused(entries, |entries| {
        let mut batches = Vec::new();
        for (place, start) in starts.into_iter().enumerate() {
            let batch = read.deliver(entries, place, start, session)?;
            batches.extend(batch.map(|batch| (place, batch)));
        }
        read.reply(entries, batches, &mut reply, session)
    })
}

/// Refuses an XREAD or an XREADGROUP that has BLOCK, or a bad option before that.
pub(crate) fn check_read_in_script(arguments: Arguments<'_>) -> Outcome {
    Read::parse(arguments, true).map(drop)
}

pub(crate) fn blocking_read(arguments: Arguments<'_>) -> Result<BlockingRead<'_>, Refusal> {
    let Read { timeout, reader, streams, .. } = Read::parse(arguments, false)?;
    Ok(BlockingRead { timeout, group: reader.map(|[group, _]| group), streams })
}

/// What `$` stands for, as text.
pub(crate) fn last_id(entry: &Entry<'_>, session: &Session) -> Result<Vec<u8>, Refusal> {
    Ok(Stream::open(entry, session.sizes())?.history().last_id.text().as_ref().into())
}

pub(crate) fn has_group(
    entry: &Entry<'_>,
    name: &[u8],
    session: &Session,
) -> Result<bool, Refusal> {
    Ok(Stream::open(entry, session.sizes())?.group(name)?.is_some())
}

impl<'a> Read<'a> {
    fn parse(arguments: Arguments<'a>, is_in_script: bool) -> Result<Self, Refusal> {
        let (mut rest, has_group) =
            (arguments.from(1), !arguments[0].eq_ignore_ascii_case(b"xread"));
        let (mut count, mut timeout, mut reader, mut will_acknowledge) =
            (0, Duration::ZERO, None, true);
        loop {
            let (option, left) = (word(rest.next().ok_or(Refusal::Syntax)?), rest.len());
            let mut operand = || rest.next().expect("so many are left");
            match (&option[..], left) {
                (b"block", 1..) if is_in_script => {
                    return Err(Refusal::other(format_args!(
                        "{} command is not allowed with BLOCK option from scripts",
                        excerpt(&arguments[0], 128)
                    )));
                }
                (b"block", 1..) => {
                    timeout = timeout_ms(integer_or(
                        operand(),
                        "timeout is not an integer or out of range",
                    )?)?
                }
                (b"count", 1..) => count = clamped(operand())?,
                (b"group", 2..) if has_group => reader = Some([operand(), operand()]),
                (b"group", 2..) => return Err(needs_xreadgroup("GROUP")),
                (b"noack", _) if has_group => will_acknowledge = false,
                (b"noack", _) => return Err(needs_xreadgroup("NOACK")),
                (b"streams", 1..) if left % 2 == 1 => {
                    return Err(Refusal::other(
                        "Unbalanced XREAD list of streams: for each stream key an ID or '$' must be specified.",
                    ));
                }
                (b"streams", 1..) => {
                    let (count, streams) =
                        (all_if_zero(count), arguments.skip(arguments.len() - left));
                    return Ok(Self { count, timeout, reader, will_acknowledge, streams });
                }
                _ => return Err(Refusal::Syntax),
            }
        }
    }

    fn ids(&self) -> impl Iterator<Item = &'a [u8]> {
        self.streams.from(self.streams.len() / 2)
    }

    /// Gives the consumer its pending entries from `start` on, or new ones if there is no `start`.
    fn deliver(
        &self,
        entries: &mut Entries<'_, '_>,
        place: usize,
        start: Option<Id>,
        session: &Session,
    ) -> Result<Option<Batch>, Refusal> {
        let Self { count, will_acknowledge, .. } = *self;
        let [name, consumer] = self.reader.expect("it has been checked");
        let mut stream = Stream::open(&mut entries[place], session.sizes())?;
        let (group, now_ms) = (stream.group(name)?.expect("it has been checked"), unix_ms());
        let batch =
            noting_new_consumer(&mut stream, (&group, consumer), (session, place), |stream| {
                Ok(match start {
                    None => {
                        let group = &mut group.clone();
                        Batch::new(stream.deliver_new(
                            group,
                            consumer,
                            count,
                            will_acknowledge,
                            now_ms,
                        )?)
                    }
                    Some(id) => Some(Batch::Pending(
                        stream.deliver_again(&group, consumer, id, count, now_ms)?,
                    )),
                })
            })?;
        stream.save();
        Ok(batch)
    }

    /// Each batch comes with the place of its key.
    fn reply(
        &self,
        entries: &Entries<'_, '_>,
        batches: Vec<(usize, Batch)>,
        reply: &mut Reply<'_>,
        session: &Session,
    ) -> Outcome {
        match (batches.len(), reply.protocol) {
            (0, _) => reply.null_array(),
            (len, Protocol::Resp2) => reply.array(len),
            (len, Protocol::Resp3) => reply.map(len),
        }
        for (place, batch) in batches {
            let stream = Stream::open(&entries[place], session.sizes())?;
            if reply.protocol == Protocol::Resp2 {
                reply.array(2);
            }
            reply.bulk(&self.streams[place]);
            match batch {
                Batch::New(ranks) => reply_range(&stream, ranks, false, reply)?,
                Batch::Pending(ids) => reply_entries(&stream, &ids, reply)?,
            }
        }
        Ok(())
    }
}

impl Batch {
    /// A stream with nothing new is left out of the reply.
    fn new(ranks: Range<u64>) -> Option<Self> {
        (!ranks.is_empty()).then_some(Self::New(ranks))
    }
}

/// `None` asks for new entries. As in Redis, the greatest id does that too.
fn first_pending_id(given: &[u8]) -> Result<Option<Id>, Refusal> {
    match given {
        b">" => Ok(None),
        b"$" => Err(Refusal::other(
            "The $ ID is meaningless in the context of XREADGROUP: you want to read the history of this \
             consumer by specifying a proper ID, or use the > ID to get new messages. The $ ID would just \
             return an empty result set.",
        )),
        _ => exact_id(given).map(Id::next),
    }
}

fn needs_xreadgroup(option: &str) -> Refusal {
    Refusal::other(format_args!(
        "The {option} option is only supported by XREADGROUP. You called XREAD instead."
    ))
}
