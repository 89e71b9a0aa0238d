//! When two replies agree: where Redis leaves the order or the choice open, they need not be the same.

use super::generator::Words;
use crate::client::{Reply, bulk};

/// Makes the replies to a command comparable. `queued` are those of an EXEC.
pub fn normalize(command: &[String], queued: &[Words], reply: &mut Reply) {
    let name = command[0].to_uppercase();
    match (name.as_str(), reply) {
        ("EXEC", Reply::Array(parts)) => {
            queued.iter().zip(parts).for_each(|(command, part)| normalize(command, &[], part))
        }
        ("EVAL" | "EVAL_RO", reply) if command[1].ends_with("(unpack(ARGV))") => {
            normalize(&command[3 + command[2].parse::<usize>().unwrap()..], &[], reply)
        }
        ("KEYS" | "HKEYS" | "HVALS" | "SMEMBERS" | "SUNION" | "SINTER" | "SDIFF", reply) => {
            sort(reply, 1)
        }
        ("HGETALL", reply) => sort(reply, 2),
        ("HSCAN" | "SSCAN" | "ZSCAN", Reply::Array(parts)) => {
            if command[2] == "0" && command[3..].starts_with(&["COUNT".into(), "99999".into()]) {
                sort(&mut parts[1], if name == "SSCAN" { 1 } else { 2 });
                if let ("ZSCAN", Reply::Array(pairs)) = (name.as_str(), &mut parts[1]) {
                    pairs.iter_mut().skip(1).step_by(2).for_each(shorten_huge_score);
                }
            } else {
                parts.fill(Reply::Nil);
            }
        }
        ("HRANDFIELD" | "SRANDMEMBER" | "ZRANDMEMBER" | "SPOP", reply) => keep_shape(reply),
        ("XINFO", reply) => mask_in_xinfo(reply, false),
        ("XPENDING", Reply::Array(rows)) if command.len() > 3 => {
            rows.iter_mut().for_each(|row| mask(row, 2))
        }
        _ => {}
    }
}

fn sort(reply: &mut Reply, together: usize) {
    if let Reply::Array(parts) | Reply::Map(parts) | Reply::Set(parts) = reply {
        let mut chunks: Vec<_> = parts.chunks(together).collect();
        chunks.sort();
        *parts = chunks.concat();
    }
}

/// Redis's `ZSCAN` writes a whole score of 1e17 or more in one of two ways, by the set's encoding.
fn shorten_huge_score(score: &mut Reply) {
    if let Ok(number) = score.text().parse::<f64>()
        && number.abs() >= 1e17
    {
        *score = bulk(format!("{number:e}"));
    }
}

fn mask(row: &mut Reply, place: usize) {
    if let Reply::Array(parts) = row {
        parts[place] = Reply::Nil;
    }
}

/// Masks the times, and the counts of the nodes that a stream is kept in. In a row of a pending entry, the
/// time is last but one.
fn mask_in_xinfo(reply: &mut Reply, is_pending_list: bool) {
    let (Reply::Array(parts) | Reply::Map(parts)) = reply else { return };
    for place in 0..parts.len() {
        let follows = |name: &str| place > 0 && parts[place - 1] == bulk(name);
        let is_masked =
            ["idle", "seen-time", "radix-tree-keys", "radix-tree-nodes"].into_iter().any(follows);
        match (follows("pending"), &mut parts[place]) {
            (_, Reply::Array(row)) if is_pending_list => {
                *row.iter_mut().nth_back(1).unwrap() = Reply::Nil
            }
            (_, part) if is_masked => *part = Reply::Nil,
            (is_pending_list, part) => mask_in_xinfo(part, is_pending_list),
        }
    }
}

fn keep_shape(reply: &mut Reply) {
    match reply {
        Reply::Array(parts) | Reply::Set(parts) => parts.iter_mut().for_each(keep_shape),
        Reply::Bulk(bytes) => bytes.clear(),
        Reply::Line(text) => text.truncate(1),
        _ => {}
    }
}

pub fn finds_damage(reply: &Reply) -> bool {
    match reply {
        Reply::Array(parts) => parts.iter().any(finds_damage),
        reply => reply.code() == Some("INVALIDOBJ"),
    }
}

/// `is_timed` allows for the two servers' having run the commands at different moments.
pub fn agree(ours: &Reply, theirs: &Reply, is_timed: bool) -> bool {
    match (ours, theirs) {
        (Reply::Integer(ours @ 50_000..), Reply::Integer(theirs)) if is_timed => {
            ours.abs_diff(*theirs) < 30_000
        }
        (Reply::Array(ours), Reply::Array(theirs)) => {
            ours.len() == theirs.len()
                && ours.iter().zip(theirs).all(|(ours, theirs)| agree(ours, theirs, is_timed))
        }
        // Redis changes the encoding even for a SETBIT or a BITFIELD that changes no bit.
        (Reply::Bulk(ours), Reply::Bulk(theirs)) if theirs == b"raw" => {
            [&b"raw"[..], b"embstr", b"int"].contains(&&ours[..])
        }
        // Ours goes on to name its own setting.
        (Reply::Error(ours), Reply::Error(theirs)) if ours.ends_with("(limits.value)") => {
            ours.starts_with(theirs)
        }
        _ => ours == theirs,
    }
}
