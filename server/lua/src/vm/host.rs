//! An interpreter's state outside Lua. None is thread-local, since a run can be suspended.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::ptr::NonNull;

use crate::bounds::Bounds;
use crate::commands::Commands;

/// A buffer keeps this much room from one use to the next.
const KEPT_BYTES: usize = 16 << 10;

pub(crate) struct Host {
    pub bounds: Bounds,
    /// The strings that library functions are building, the innermost call's last.
    pub text: RefCell<Vec<u8>>,
    /// Where a command's arguments are in `text`.
    pub ranges: RefCell<Vec<Range<usize>>>,
    /// A command's reply.
    pub output: RefCell<Vec<u8>>,
    /// The state of `math.random`.
    pub random: Cell<u64>,
    commands: Cell<Option<NonNull<dyn Commands>>>,
}

/// Takes the commands back when their loan ends, even by a panic.
struct Loan<'h>(&'h Host);

impl Host {
    pub(super) fn new(bounds: Bounds) -> Self {
        Self {
            bounds,
            text: RefCell::default(),
            ranges: RefCell::default(),
            output: RefCell::default(),
            random: Cell::new(0),
            commands: Cell::new(None),
        }
    }

    /// Makes `commands` available to [`Host::with_commands`] while `body` runs.
    pub fn lend<T>(&self, commands: &mut dyn Commands, body: impl FnOnce() -> T) -> T {
        // SAFETY: only the lifetime changes. The pointer is used by `with_commands` alone, which
        // holds it for one call, and `Loan` removes it before the borrow ends.
        let commands = unsafe {
            std::mem::transmute::<NonNull<dyn Commands + '_>, NonNull<dyn Commands>>(
                commands.into(),
            )
        };
        self.commands.set(Some(commands));
        let _loan = Loan(self);
        body()
    }

    /// `body` must not call Lua.
    pub fn with_commands<T>(&self, body: impl FnOnce(&mut dyn Commands) -> T) -> T {
        let mut commands = self.commands.take().expect("scripts run only while commands are lent");
        // SAFETY: `lend` has not returned, and taking the pointer out makes this its only use.
        let result = body(unsafe { commands.as_mut() });
        self.commands.set(Some(commands));
        result
    }

    pub fn clear_output(&self) {
        clear(&self.output);
    }

    pub(super) fn clear_buffers(&self) {
        clear(&self.text);
        clear(&self.ranges);
        clear(&self.output);
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        self.0.commands.set(None);
    }
}

fn clear<T>(buffer: &RefCell<Vec<T>>) {
    let mut buffer = buffer.borrow_mut();
    buffer.clear();
    if buffer.capacity() * size_of::<T>() > KEPT_BYTES {
        *buffer = Vec::new();
    }
}
