//! LCS: the longest common subsequence of two values.

use locokv_types::strings::{self, Lcs, Match};

use crate::arguments::{integer, word};
use crate::dispatch::{Call, Outcome};
use crate::refusal::Refusal;

pub(crate) fn lcs(mut call: Call<'_, '_>) -> Outcome {
    let (Ok(left_len), Ok(right_len)) =
        (strings::len(&call.entries[0]), strings::len(&call.entries[1]))
    else {
        return Err(Refusal::other("The specified keys must contain string values"));
    };
    let (mut wants_len, mut wants_matches, mut with_lengths, mut shortest) =
        (false, false, false, 0);
    let mut options = call.arguments.from(3);
    while let Some(option) = options.next() {
        match &word(option)[..] {
            b"len" => wants_len = true,
            b"idx" => wants_matches = true,
            b"withmatchlen" => with_lengths = true,
            b"minmatchlen" => {
                shortest = integer(options.next().ok_or(Refusal::Syntax)?)?.max(0) as usize
            }
            _ => return Err(Refusal::Syntax),
        }
    }
    if wants_len && wants_matches {
        return Err(Refusal::other(
            "If you want both the length and indexes, please just use IDX.",
        ));
    }
    let table_bytes = Lcs::table_bytes(left_len, right_len);
    // This bounds its time as well.
    call.check_length(table_bytes).map_err(|_| {
        Refusal::other("Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len")
    })?;
    let _table = call.session.reserve_briefly(table_bytes as usize)?;
    let (left, right) = (
        strings::read(&call.entries[0], 0..left_len)?,
        strings::read(&call.entries[1], 0..right_len)?,
    );
    let (lcs, reply) = (Lcs::find(&left, &right), &mut call.reply);
    if wants_len {
        reply.count(lcs.length());
    } else if !wants_matches {
        reply.bulk(lcs.to_bytes());
    } else {
        let shown: Vec<_> = lcs.matches().iter().filter(|found| found.len >= shortest).collect();
        reply.map(2);
        reply.bulk("matches");
        reply.array(shown.len());
        for &Match { starts, len } in shown {
            reply.array(2 + usize::from(with_lengths));
            for start in starts {
                reply.array(2);
                reply.count(start);
                reply.count(start + len - 1);
            }
            with_lengths.then(|| reply.count(len));
        }
        reply.bulk("len");
        reply.count(lcs.length());
    }
    Ok(())
}
