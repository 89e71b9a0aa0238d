//! LCS: the longest common subsequence, by the usual table of prefix lengths.

use crate::commands::{Call, Outcome, Refusal, integer, word};

/// A run of the subsequence that is contiguous in both values: where it starts in each, and its length.
type Run = ([usize; 2], usize);

pub(in crate::commands) fn lcs(mut call: Call<'_, '_>) -> Outcome {
    let (mut wants_len, mut wants_runs, mut with_lengths, mut shortest) = (false, false, false, 0);
    let mut options = call.arguments.from(3);
    while let Some(option) = options.next() {
        match &word(option)[..] {
            b"len" => wants_len = true,
            b"idx" => wants_runs = true,
            b"withmatchlen" => with_lengths = true,
            b"minmatchlen" => {
                shortest = integer(options.next().ok_or(Refusal::Syntax)?)?.max(0) as usize
            }
            _ => return Err(Refusal::Syntax),
        }
    }
    if wants_len && wants_runs {
        return Err(Refusal::other(
            "If you want both the length and indexes, please just use IDX.",
        ));
    }
    let [left, right] = [0, 1].map(|index| call.entries[index].value().unwrap_or_default());
    let table_bytes = 4 * (left.len() as u64 + 1) * (right.len() as u64 + 1);
    // This bounds its time as well.
    call.check_length(table_bytes).map_err(|_| {
        Refusal::other("Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len")
    })?;
    let _table = call.session.reserve_briefly(table_bytes as usize)?;
    let (runs, reply) = (common_runs(left, right), &mut call.reply);
    let len = runs.iter().map(|(_, len)| len).sum();
    if wants_len {
        reply.count(len);
    } else if !wants_runs {
        reply.bulk(
            runs.iter()
                .rev()
                .map(|&([start, _], len)| &left[start..start + len])
                .collect::<Vec<_>>()
                .concat(),
        );
    } else {
        let shown: Vec<_> = runs.iter().filter(|(_, len)| *len >= shortest).collect();
        reply.map(2);
        reply.bulk("matches");
        reply.array(shown.len());
        for &(starts, len) in shown {
            reply.array(2 + usize::from(with_lengths));
            for start in starts {
                reply.array(2);
                reply.count(start);
                reply.count(start + len - 1);
            }
            with_lengths.then(|| reply.count(len));
        }
        reply.bulk("len");
        reply.count(len);
    }
    Ok(())
}

/// From the last run to the first.
fn common_runs(left: &[u8], right: &[u8]) -> Vec<Run> {
    let width = right.len() + 1;
    let mut lengths = vec![0u32; (left.len() + 1) * width];
    for (row, ours) in (1..).zip(left) {
        for (at, theirs) in (row * width + 1..).zip(right) {
            lengths[at] = if ours == theirs {
                lengths[at - width - 1] + 1
            } else {
                lengths[at - width].max(lengths[at - 1])
            };
        }
    }
    let (mut runs, mut row, mut column) = (Vec::<Run>::new(), left.len(), right.len());
    while row > 0 && column > 0 {
        let at = row * width + column;
        if left[row - 1] == right[column - 1] {
            let len = runs.pop_if(|(starts, _)| *starts == [row, column]).map_or(0, |(_, len)| len);
            (row, column) = (row - 1, column - 1);
            runs.push(([row, column], len + 1));
        } else if lengths[at - width] > lengths[at - 1] {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    runs
}
