//! XCLAIM and XAUTOCLAIM.

use locokv_resp::{Arguments, Reply, excerpt, parse_integer};
use locokv_store::clock::unix_ms;
use locokv_store::{Entries, Entry};
use locokv_types::streams::{Claim, Group, Id, Position, Stream};

use super::groups::noting_new_consumer;
use super::parse::{exact_id, start_id};
use super::replies::{no_key_or_group, reply_entries, undone_if_refused};
use crate::arguments::{at_least, word};
use crate::dispatch::{Call, Outcome};
use crate::refusal::Refusal;

const DEFAULT_COUNT: u64 = 100;
/// The greatest COUNT that Redis takes.
const MAX_COUNT: u64 = i64::MAX as u64 / 16;

pub(crate) fn xclaim(Call { arguments, mut entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let mut group = find_group(&Stream::open(&entries[0], session.sizes())?, arguments)?;
    let now_ms = unix_ms();
    let mut claim = plain_claim(arguments, "XCLAIM", now_ms)?;
    let mut ids: Vec<_> = arguments.from(5).map_while(|text| Id::parse(text, 0)).collect();
    let last_id = parse_options(arguments.from(5 + ids.len()), &mut claim, now_ms)?;
    let mut run = |entries: &mut Entries<'_, '_>| {
        let (mut stream, mut claimed) =
            (Stream::open(&mut entries[0], session.sizes())?, Vec::new());
        let last_delivered_id = last_id.max(group.position.last_delivered_id);
        let position = Position { last_delivered_id, ..group.position };
        stream.move_group(&mut group, position)?;
        noting_new_consumer(&mut stream, (&group, claim.consumer), (session, 0), |stream| {
            for id in ids.drain(..) {
                claimed.extend(stream.claim(&group, id, claim, now_ms)?.then_some(id));
            }
            Ok(())
        })?;
        reply_claimed(&stream, &claimed, claim, &mut reply)?;
        stream.save();
        Ok(())
    };
    // Ids alone are never refused, and an import has many such commands on one stream.
    if claim.is_delivery { undone_if_refused(entries, run) } else { run(&mut entries) }
}

pub(crate) fn xautoclaim(Call { arguments, entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let now_ms = unix_ms();
    let (mut claim, start) =
        (plain_claim(arguments, "XAUTOCLAIM", now_ms)?, start_id(&arguments[5])?);
    let (mut count, mut rest) = (DEFAULT_COUNT, arguments.from(6));
    while let Some(option) = rest.next() {
        match &word(option)[..] {
            b"count" => count = parse_count(rest.next().ok_or(Refusal::Syntax)?)?,
            b"justid" => claim.is_delivery = false,
            _ => return Err(Refusal::Syntax),
        }
    }
    let group = find_group(&Stream::open(&entries[0], session.sizes())?, arguments)?;
    undone_if_refused(entries, |entries| {
        let mut stream = Stream::open(&mut entries[0], session.sizes())?;
        let sweep =
            noting_new_consumer(&mut stream, (&group, claim.consumer), (session, 0), |stream| {
                Ok(stream.sweep(&group, start, count, claim, now_ms)?)
            })?;
        reply.array(3);
        reply.bulk(sweep.next.text());
        reply_claimed(&stream, &sweep.claimed, claim, &mut reply)?;
        reply_ids(&sweep.deleted, &mut reply);
        stream.save();
        Ok(())
    })
}

fn find_group(stream: &Stream<&Entry<'_>>, arguments: Arguments<'_>) -> Result<Group, Refusal> {
    stream.group(&arguments[2])?.ok_or_else(|| no_key_or_group(&arguments[1], &arguments[2], ""))
}

/// What either command asks for if it has no options.
fn plain_claim<'a>(
    arguments: Arguments<'a>,
    command: &str,
    now_ms: u64,
) -> Result<Claim<'a>, Refusal> {
    Ok(Claim {
        consumer: arguments.get(3),
        min_idle_ms: operand(&arguments[4], "min-idle-time", command)?.max(0) as u64,
        is_forced: false,
        delivered_ms: now_ms,
        deliveries: None,
        is_delivery: true,
    })
}

/// Applies XCLAIM's options to `claim`, and gives LASTID or zero.
fn parse_options<'a>(
    mut rest: impl ExactSizeIterator<Item = &'a [u8]>,
    claim: &mut Claim<'_>,
    now_ms: u64,
) -> Result<Id, Refusal> {
    let past_or_now = |time_ms: i64| u64::try_from(time_ms).map_or(now_ms, |time| time.min(now_ms));
    let mut last_id = Id::ZERO;
    while let Some(option) = rest.next() {
        let left = rest.len();
        let mut next = || rest.next().expect("one is left");
        match (&word(option)[..], left) {
            (b"force", _) => claim.is_forced = true,
            (b"justid", _) => claim.is_delivery = false,
            (b"idle", 1..) => {
                let idle_ms = operand(next(), "IDLE option", "XCLAIM")?;
                claim.delivered_ms = past_or_now((now_ms as i64).saturating_sub(idle_ms));
            }
            (b"time", 1..) => {
                claim.delivered_ms = past_or_now(operand(next(), "TIME option", "XCLAIM")?)
            }
            (b"retrycount", 1..) => {
                let count = operand(next(), "RETRYCOUNT option", "XCLAIM")?;
                claim.deliveries = (count >= 0).then_some(count);
            }
            (b"lastid", 1..) => last_id = exact_id(next())?,
            _ => {
                let option = excerpt(option, usize::MAX);
                return Err(Refusal::other(format_args!("Unrecognized XCLAIM option '{option}'")));
            }
        }
    }
    Ok(last_id)
}

fn operand(text: &[u8], name: &str, command: &str) -> Result<i64, Refusal> {
    parse_integer(text)
        .ok_or_else(|| Refusal::other(format_args!("Invalid {name} argument for {command}")))
}

fn parse_count(text: &[u8]) -> Result<u64, Refusal> {
    const PROBLEM: &str = "COUNT must be > 0";
    let count = at_least(1, text, PROBLEM)?;
    if count <= MAX_COUNT { Ok(count) } else { Err(Refusal::other(PROBLEM)) }
}

fn reply_claimed(
    stream: &Stream<&mut Entry<'_>>,
    ids: &[Id],
    claim: Claim<'_>,
    reply: &mut Reply<'_>,
) -> Outcome {
    if claim.is_delivery {
        reply_entries(stream, ids, reply)?;
    } else {
        reply_ids(ids, reply);
    }
    Ok(())
}

fn reply_ids(ids: &[Id], reply: &mut Reply<'_>) {
    reply.array(ids.len());
    ids.iter().for_each(|id| reply.bulk(id.text()));
}
