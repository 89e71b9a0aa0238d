//! The `table` library's functions that write or loop.
//!
//! A table with few elements can have any length, so each loop counts against the bound on time.

use super::define;
use crate::bounds::VALUE_STEPS;
use crate::readonly::{refuse_if_view, see_through};
use crate::vm::{Kind, Stack};

/// The places of the arguments.
const LIST: usize = 1;
const FUNCTION: usize = 2;

pub(super) fn open(stack: &Stack<'_>, library: usize) {
    define::functions(
        stack,
        library,
        &[
            ("foreach", foreach),
            ("foreachi", foreachi),
            ("insert", insert),
            ("remove", remove),
            ("sort", sort),
        ],
    );
}

fn list_len(stack: &Stack<'_>) -> i32 {
    stack.expect(LIST, Kind::Table);
    stack.len(LIST) as i32
}

fn copy_element(stack: &Stack<'_>, from: i32, to: i32) {
    stack.spend(VALUE_STEPS);
    stack.push_element(LIST, from);
    stack.set_element(LIST, to);
}

fn insert(stack: &Stack<'_>) -> usize {
    let end = list_len(stack).wrapping_add(1);
    let index = match stack.top() {
        2 => end,
        3 => stack.expect_int(2),
        _ => stack.fail("wrong number of arguments to 'insert'"),
    };
    refuse_if_view(stack, LIST);
    (index..end).rev().for_each(|from| copy_element(stack, from, from + 1));
    stack.set_element(LIST, index);
    0
}

/// A view has no elements, so nothing is removed from one.
fn remove(stack: &Stack<'_>) -> usize {
    let len = list_len(stack);
    let index = stack.optional_int(2).unwrap_or(len);
    if !(1..=len).contains(&index) {
        return 0;
    }
    stack.push_element(LIST, index);
    (index..len).for_each(|to| copy_element(stack, to + 1, to));
    stack.push_nil();
    stack.set_element(LIST, len);
    1
}

fn foreach(stack: &Stack<'_>) -> usize {
    stack.expect(LIST, Kind::Table);
    stack.expect(FUNCTION, Kind::Function);
    see_through(stack, LIST);
    stack.set_top(2);
    stack.push_nil();
    while stack.next(LIST) {
        [FUNCTION, 3, 4].into_iter().for_each(|place| stack.push_copy(place));
        stack.call(2);
        if stack.kind(5) != Kind::Nil {
            return 1;
        }
        stack.pop(2);
    }
    0
}

fn foreachi(stack: &Stack<'_>) -> usize {
    let len = list_len(stack);
    stack.expect(FUNCTION, Kind::Function);
    for index in 1..=len {
        stack.push_copy(FUNCTION);
        stack.push_number(index.into());
        stack.push_element(LIST, index);
        stack.call(2);
        if stack.kind(stack.top()) != Kind::Nil {
            return 1;
        }
        stack.pop(1);
    }
    0
}

fn sort(stack: &Stack<'_>) -> usize {
    let len = list_len(stack);
    let has_order = !stack.is_nil_or_absent(FUNCTION);
    if has_order {
        stack.expect(FUNCTION, Kind::Function);
    }
    stack.set_top(2);
    Sorter { stack, has_order }.sort(1, len.into());
    0
}

/// Quicksort around the median of three. It is not stable, so it makes the comparisons that Lua's
/// own makes, and equal elements end in the same order as in Redis.
struct Sorter<'s> {
    stack: &'s Stack<'s>,
    has_order: bool,
}

impl Sorter<'_> {
    /// It recurses only into the shorter part, so at most 31 levels deep.
    fn sort(&self, mut low: i64, mut high: i64) {
        while low < high {
            self.order(low, high);
            let middle = (low + high) / 2;
            if high - low >= 2 && !self.order(low, middle) {
                self.order(middle, high);
            }
            if high - low <= 2 {
                return;
            }
            let split = self.partition(low, middle, high);
            if split - low < high - split {
                self.sort(low, split - 1);
                low = split + 1;
            } else {
                self.sort(split + 1, high);
                high = split - 1;
            }
        }
    }

    /// Gives where the element at `middle` has gone, with none greater before it and none less after.
    fn partition(&self, low: i64, middle: i64, high: i64) -> i64 {
        let pivot = self.push(middle);
        self.swap(middle, high - 1);
        let (mut left, mut right) = (low, high - 1);
        loop {
            left = self.scan(left, 1, high, |element| self.is_less(element, pivot));
            right = self.scan(right, -1, low, |element| self.is_less(pivot, element));
            if right < left {
                self.stack.pop(1);
                self.swap(high - 1, left);
                return left;
            }
            self.swap(left, right);
        }
    }

    /// Steps from `index` to the next element that is not in place.
    fn scan(
        &self,
        mut index: i64,
        step: i64,
        end: i64,
        is_in_place: impl Fn(usize) -> bool,
    ) -> i64 {
        loop {
            index += step;
            let goes_on = is_in_place(self.push(index));
            self.stack.pop(1);
            if !goes_on {
                return index;
            } else if (index - end) * step > 0 {
                self.stack.fail("invalid order function for sorting");
            }
        }
    }

    /// Puts two elements in order, and gives whether they were not.
    fn order(&self, first: i64, second: i64) -> bool {
        let is_reversed = self.is_less(self.push(second), self.push(first));
        self.stack.pop(2);
        if is_reversed {
            self.swap(first, second);
        }
        is_reversed
    }

    fn swap(&self, first: i64, second: i64) {
        self.push(first);
        self.push(second);
        self.stack.set_element(LIST, first as i32);
        self.stack.set_element(LIST, second as i32);
    }

    #[inline]
    fn push(&self, index: i64) -> usize {
        self.stack.push_element(LIST, index as i32)
    }

    #[inline]
    fn is_less(&self, left: usize, right: usize) -> bool {
        let stack = self.stack;
        if !self.has_order {
            return stack.is_less(left, right);
        }
        [FUNCTION, left, right].into_iter().for_each(|place| stack.push_copy(place));
        stack.call(2);
        let is_less = stack.is_true(stack.top());
        stack.pop(1);
        is_less
    }
}
