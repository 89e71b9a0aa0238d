//! The longest common subsequence, by the usual table of prefix lengths.

pub struct Lcs<'a> {
    left: &'a [u8],
    matches: Vec<Match>,
}

/// A part of the subsequence that is contiguous in both values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Match {
    /// Where it starts in each value.
    pub starts: [usize; 2],
    pub len: usize,
}

impl<'a> Lcs<'a> {
    /// The memory that [`Lcs::find`] takes while it runs. Its time is in proportion.
    pub fn table_bytes(left_len: usize, right_len: usize) -> u64 {
        4 * (left_len as u64 + 1) * (right_len as u64 + 1)
    }

    pub fn find(left: &'a [u8], right: &[u8]) -> Self {
        Self { left, matches: find_matches(left, right) }
    }

    /// From the last to the first.
    pub fn matches(&self) -> &[Match] {
        &self.matches
    }

    pub fn length(&self) -> usize {
        self.matches.iter().map(|found| found.len).sum()
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let part = |&Match { starts: [start, _], len }: &Match| &self.left[start..start + len];
        self.matches.iter().rev().map(part).collect::<Vec<_>>().concat()
    }
}

fn find_matches(left: &[u8], right: &[u8]) -> Vec<Match> {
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
    let (mut matches, mut row, mut column) = (Vec::<Match>::new(), left.len(), right.len());
    while row > 0 && column > 0 {
        let at = row * width + column;
        if left[row - 1] == right[column - 1] {
            let len =
                matches.pop_if(|next| next.starts == [row, column]).map_or(0, |next| next.len);
            (row, column) = (row - 1, column - 1);
            matches.push(Match { starts: [row, column], len: len + 1 });
        } else if lengths[at - width] > lengths[at - 1] {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    matches
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_matches_come_last_first_as_in_redis() {
        let lcs = Lcs::find(b"ohmytext", b"mynewtext");
        assert_eq!((lcs.to_bytes(), lcs.length()), (b"mytext".to_vec(), 6));
        assert_eq!(
            lcs.matches(),
            [Match { starts: [4, 5], len: 4 }, Match { starts: [2, 0], len: 2 }]
        );
        assert_eq!(Lcs::find(b"", b"text").matches(), []);
    }
}
