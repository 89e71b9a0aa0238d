//! The settings of an instance of `cjson`.
//!
//! Upvalue 1 of each function is a table that stands for its instance. Changed settings are kept under
//! that key in [`Slot::JsonSettings`], which each run starts without.

use std::ops::RangeInclusive;

use crate::vm::{Kind, Native, Slot, Stack};

/// Encoding and decoding recurse on the native stack, so a higher setting counts as this.
pub(super) const MAX_DEPTH: i32 = 1000;
/// The values of a setting that is a switch.
pub(super) const OFF: i32 = 0;
pub(super) const ON: i32 = 1;
const SWITCH: &[&str] = &["off", "on"];

pub(super) const FUNCTIONS: [(&str, Native); 7] = [
    ("encode_sparse_array", encode_sparse_array),
    ("encode_max_depth", |stack| only_integer(stack, Setting::EncodeDepth, 1..=i32::MAX)),
    ("decode_max_depth", |stack| only_integer(stack, Setting::DecodeDepth, 1..=i32::MAX)),
    ("encode_number_precision", |stack| only_integer(stack, Setting::Digits, 1..=14)),
    ("encode_keep_buffer", |stack| only_switch(stack, Setting::KeepBuffer, SWITCH)),
    ("encode_invalid_numbers", |stack| {
        only_switch(stack, Setting::EncodeInvalid, &["off", "on", "null"])
    }),
    ("decode_invalid_numbers", |stack| only_switch(stack, Setting::DecodeInvalid, SWITCH)),
];

#[derive(Clone, Copy)]
pub(super) enum Setting {
    /// Whether an array that is too sparse becomes an object. Otherwise it is an error.
    SparseConvert,
    /// An array is too sparse if it has more than this many places for each element,
    SparseRatio,
    /// and more than this many in all.
    SparseSafe,
    EncodeDepth,
    DecodeDepth,
    Digits,
    /// It has no effect.
    KeepBuffer,
    EncodeInvalid,
    DecodeInvalid,
}

#[derive(Clone, Copy)]
pub(super) struct Settings([i32; 9]);

impl Settings {
    /// In the order of [`Setting`].
    const DEFAULT: Self = Self([OFF, 2, 10, MAX_DEPTH, MAX_DEPTH, 14, ON, OFF, ON]);

    /// Those of the instance whose function is running.
    pub fn current(stack: &Stack<'_>) -> Self {
        let (mut settings, all) = (Self::DEFAULT, stack.push_slot(Slot::JsonSettings));
        if stack.kind(all) == Kind::Table {
            stack.push_upvalue(1);
            stack.with_bytes(stack.raw_get(all), |packed| {
                settings.0 =
                    std::array::from_fn(|index| i32::from_le_bytes(packed.as_chunks().0[index]));
            });
        }
        stack.set_top(all - 1);
        settings
    }

    pub fn get(&self, setting: Setting) -> i32 {
        self.0[setting as usize]
    }
}

/// Changes a setting if there is a `value`, and gives what it then is.
fn update(stack: &Stack<'_>, setting: Setting, value: Option<i32>) -> i32 {
    let mut settings = Settings::current(stack);
    let Some(value) = value else { return settings.get(setting) };
    settings.0[setting as usize] = value;
    let all = stack.push_slot(Slot::JsonSettings);
    if stack.kind(all) != Kind::Table {
        stack.push_table(0, 1);
        stack.replace(all);
    }
    stack.push_upvalue(1);
    stack.push_bytes(settings.0.map(i32::to_le_bytes).as_flattened());
    stack.raw_set(all);
    stack.set_slot(Slot::JsonSettings);
    value
}

fn expect_at_most(stack: &Stack<'_>, count: usize) {
    if stack.top() > count {
        stack.fail_argument(count + 1, "found too many arguments");
    }
    stack.set_top(count);
}

fn encode_sparse_array(stack: &Stack<'_>) -> usize {
    expect_at_most(stack, 3);
    switch(stack, Setting::SparseConvert, SWITCH);
    integer(stack, 2, Setting::SparseRatio, 0..=i32::MAX);
    integer(stack, 3, Setting::SparseSafe, 0..=i32::MAX);
    3
}

fn only_integer(stack: &Stack<'_>, setting: Setting, range: RangeInclusive<i32>) -> usize {
    expect_at_most(stack, 1);
    integer(stack, 1, setting, range);
    1
}

fn only_switch(stack: &Stack<'_>, setting: Setting, options: &[&str]) -> usize {
    expect_at_most(stack, 1);
    switch(stack, setting, options);
    1
}

/// Takes a setting from an argument, unless that is nil, and pushes it.
fn integer(stack: &Stack<'_>, place: usize, setting: Setting, range: RangeInclusive<i32>) {
    let value = stack.optional_int(place);
    if value.is_some_and(|value| !range.contains(&value)) {
        let (least, most) = range.into_inner();
        stack.fail_argument(1, format_args!("expected integer between {least} and {most}"));
    }
    stack.push_number(update(stack, setting, value).into());
}

/// As [`integer`], for a first argument that is a boolean or the name of an option.
fn switch(stack: &Stack<'_>, setting: Setting, options: &[&str]) {
    let value = match stack.kind(1) {
        Kind::Nil => None,
        Kind::Boolean => Some(stack.is_true(1).into()),
        _ => Some(stack.expect_option(1, options) as i32),
    };
    match update(stack, setting, value) {
        value @ (OFF | ON) => stack.push_boolean(value == ON),
        value => stack.push_bytes(options[value as usize].as_bytes()),
    }
}
