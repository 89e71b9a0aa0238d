//! The values of one call from Lua. They are numbered from 1, and the arguments come first.
//!
//! Each method checks what Lua's C interface assumes: that a place exists, that a table is a table,
//! that there is room for a push, and that a borrowed string stays on the stack. A failed check is a
//! bug in a library, and panics.

use std::cell::{Cell, RefCell};
use std::ffi::c_int;
use std::ops::Range;
use std::ptr::null_mut;

use mlua_sys as ffi;

use super::heap::Heap;
use super::host::Host;

pub(crate) struct Stack<'h> {
    pub(super) state: *mut ffi::lua_State,
    pub(super) heap: &'h Heap,
    top: Cell<usize>,
    /// How many values there is room for.
    room: Cell<usize>,
    /// The values up to here cannot be removed or replaced, since a string among them is borrowed.
    pinned: Cell<usize>,
    /// Those of them that stay so until the call ends.
    pinned_for_good: Cell<usize>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    /// The place is beyond the top, as for an argument that was not given.
    Absent,
    Nil,
    Boolean,
    /// `cjson.null`, which is the only userdata that scripts can have.
    Null,
    Number,
    String,
    Table,
    Function,
    Thread,
}

/// A value that the interpreter keeps out of the scripts' reach.
#[derive(Clone, Copy)]
pub(crate) enum Slot {
    /// The table that holds the global variables. `_G` is a read-only view of it.
    Globals = 1,
    /// For each read-only view, the table that it shows.
    Views,
    /// The compiled scripts.
    Functions,
    /// The function that notes where an error was raised.
    Locator,
    /// What that has noted.
    ErrorPlace,
    /// The settings of `cjson` that this run has changed.
    JsonSettings,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Absent => "no value",
            Self::Nil => "nil",
            Self::Boolean => "boolean",
            Self::Null => "userdata",
            Self::Number => "number",
            Self::String => "string",
            Self::Table => "table",
            Self::Function => "function",
            Self::Thread => "thread",
        }
    }
}

impl<'h> Stack<'h> {
    /// # Safety
    ///
    /// Lua has just called a C function or a hook with `state`, whose allocator has a [`Heap`]. The
    /// stack must not outlive that call.
    #[inline]
    pub(super) unsafe fn new(state: *mut ffi::lua_State) -> Self {
        let mut heap = null_mut();
        // SAFETY: by the contract. The heap outlives its state.
        let (heap, top) = unsafe {
            ffi::lua_getallocf(state, &mut heap);
            (&*heap.cast::<Heap>(), ffi::lua_gettop(state) as usize)
        };
        let room = Cell::new(top + ffi::LUA_MINSTACK as usize);
        let (pinned, pinned_for_good) = (Cell::new(0), Cell::new(0));
        Self { state, heap, top: Cell::new(top), room, pinned, pinned_for_good }
    }

    #[inline]
    pub fn host(&self) -> &'h Host {
        &self.heap.host
    }

    #[inline]
    pub fn top(&self) -> usize {
        self.top.get()
    }

    /// Gives whether there is room for `count` more values. One call can hold 8,000.
    #[inline]
    pub fn reserve(&self, count: usize) -> bool {
        let wanted = self.top().saturating_add(count);
        wanted <= self.room.get()
            || c_int::try_from(count).is_ok_and(|count| {
                // SAFETY: it takes any count, and does not raise.
                let has_grown = unsafe { ffi::lua_checkstack(self.state, count) } != 0;
                self.room.set(if has_grown { wanted } else { self.room.get() });
                has_grown
            })
    }

    /// Removes the values above `top`, or adds nils up to it.
    #[inline]
    pub fn set_top(&self, top: usize) {
        self.exchange(self.top().saturating_sub(top), top.saturating_sub(self.top()));
        // SAFETY: `exchange` has checked the change.
        unsafe { ffi::lua_settop(self.state, top as c_int) }
    }

    #[inline]
    pub fn pop(&self, count: usize) {
        self.set_top(self.top() - count);
    }

    /// Moves the top value down to `place`, and those from there on up.
    pub fn insert(&self, place: usize) {
        assert!(place > self.pinned.get(), "a borrowed string would move");
        // SAFETY: the place exists.
        unsafe { ffi::lua_insert(self.state, self.existing(place)) }
    }

    /// Pops a value, and puts it in the place of another.
    pub fn replace(&self, place: usize) {
        assert!(place > self.pinned.get(), "a borrowed string would be dropped");
        self.exchange(1, 0);
        // SAFETY: the place exists, below the value.
        unsafe { ffi::lua_replace(self.state, self.existing(place)) }
    }

    #[inline]
    pub fn kind(&self, place: usize) -> Kind {
        if place > self.top() {
            return Kind::Absent;
        }
        // SAFETY: the place exists.
        match unsafe { ffi::lua_type(self.state, self.existing(place)) } {
            ffi::LUA_TNIL => Kind::Nil,
            ffi::LUA_TBOOLEAN => Kind::Boolean,
            ffi::LUA_TNUMBER => Kind::Number,
            ffi::LUA_TSTRING => Kind::String,
            ffi::LUA_TTABLE => Kind::Table,
            ffi::LUA_TFUNCTION => Kind::Function,
            ffi::LUA_TTHREAD => Kind::Thread,
            _ => Kind::Null,
        }
    }

    #[inline]
    pub fn is_true(&self, place: usize) -> bool {
        // SAFETY: the place exists.
        place <= self.top() && unsafe { ffi::lua_toboolean(self.state, self.existing(place)) } != 0
    }

    /// A number, or a string that spells one.
    #[inline]
    pub fn number(&self, place: usize) -> Option<f64> {
        let place = (place <= self.top()).then(|| self.existing(place))?;
        // SAFETY: the place exists.
        unsafe {
            let number = ffi::lua_tonumber(self.state, place);
            (number != 0.0 || ffi::lua_isnumber(self.state, place) != 0).then_some(number)
        }
    }

    /// A string, or a number, which becomes one. It and the values below it then stay until the call ends.
    #[inline]
    pub fn bytes(&self, place: usize) -> Option<&[u8]> {
        let bytes = self.pin(place)?;
        self.pinned_for_good.set(self.pinned_for_good.get().max(place));
        Some(bytes)
    }

    /// As [`Stack::bytes`], for a value that is to be removed later.
    #[inline]
    pub fn with_bytes<T>(&self, place: usize, body: impl FnOnce(&[u8]) -> T) -> Option<T> {
        let before = self.pinned.get();
        let result = body(self.pin(place)?);
        self.pinned.set(before.max(self.pinned_for_good.get()));
        Some(result)
    }

    /// The `#` of a table or a string.
    #[inline]
    pub fn len(&self, table: usize) -> usize {
        // SAFETY: the place exists.
        unsafe { ffi::lua_objlen(self.state, self.existing(table)) }
    }

    #[inline]
    pub fn push_nil(&self) {
        self.exchange(0, 1);
        // SAFETY: there is room.
        unsafe { ffi::lua_pushnil(self.state) }
    }

    pub fn push_null(&self) {
        self.exchange(0, 1);
        // SAFETY: there is room.
        unsafe { ffi::lua_pushlightuserdata(self.state, null_mut()) }
    }

    #[inline]
    pub fn push_boolean(&self, is_true: bool) {
        self.exchange(0, 1);
        // SAFETY: there is room.
        unsafe { ffi::lua_pushboolean(self.state, is_true.into()) }
    }

    #[inline]
    pub fn push_number(&self, number: f64) {
        self.exchange(0, 1);
        // SAFETY: there is room.
        unsafe { ffi::lua_pushnumber(self.state, number) }
    }

    #[inline]
    pub fn push_bytes(&self, bytes: &[u8]) {
        self.exchange(0, 1);
        // SAFETY: there is room, and Lua copies the bytes.
        unsafe { ffi::lua_pushlstring(self.state, bytes.as_ptr().cast(), bytes.len()) };
    }

    /// Pushes a string from one of the host's buffers, with no borrow that an error could leave behind.
    #[inline]
    pub fn push_part(&self, buffer: &RefCell<Vec<u8>>, range: Range<usize>) {
        // SAFETY: the push runs no Rust code but the allocator, which touches no buffer.
        let bytes = unsafe { buffer.try_borrow_unguarded() };
        self.push_bytes(&bytes.expect("nothing is writing to it")[range]);
    }

    #[inline]
    pub fn push_copy(&self, place: usize) {
        let place = self.existing(place);
        self.exchange(0, 1);
        // SAFETY: the place exists, and there is room.
        unsafe { ffi::lua_pushvalue(self.state, place) }
    }

    /// Pushes a table with room for so many elements and other fields, and gives its place.
    #[inline]
    pub fn push_table(&self, elements: usize, fields: usize) -> usize {
        let [elements, fields] = [elements, fields].map(|count| count.min(1 << 24) as c_int);
        self.exchange(0, 1);
        // SAFETY: there is room.
        unsafe { ffi::lua_createtable(self.state, elements, fields) };
        self.top()
    }

    /// Gives the place of the value.
    #[inline]
    pub fn push_slot(&self, slot: Slot) -> usize {
        self.exchange(0, 1);
        // SAFETY: the registry is a table, and there is room.
        unsafe { ffi::lua_rawgeti_(self.state, ffi::LUA_REGISTRYINDEX, slot as c_int) };
        self.top()
    }

    /// Pops a value into a slot.
    pub fn set_slot(&self, slot: Slot) {
        self.exchange(1, 0);
        // SAFETY: the registry is a table, and the value is there.
        unsafe { ffi::lua_rawseti_(self.state, ffi::LUA_REGISTRYINDEX, slot as c_int) }
    }

    /// Pushes `table[index]`, and gives its place. Like the next five, it ignores metatables.
    #[inline]
    pub fn push_element(&self, table: usize, index: i32) -> usize {
        let table = self.table(table);
        self.exchange(0, 1);
        // SAFETY: it is a table, and there is room.
        unsafe { ffi::lua_rawgeti_(self.state, table, index) };
        self.top()
    }

    /// Pops a value into `table[index]`.
    #[inline]
    pub fn set_element(&self, table: usize, index: i32) {
        self.exchange(1, 0);
        // SAFETY: it is a table, below the value.
        unsafe { ffi::lua_rawseti_(self.state, self.table(table), index) }
    }

    /// Replaces the key on top with its value in `table`, and gives that place.
    #[inline]
    pub fn raw_get(&self, table: usize) -> usize {
        self.exchange(1, 1);
        // SAFETY: it is a table, and the key is there.
        unsafe { ffi::lua_rawget_(self.state, self.table(table)) };
        self.top()
    }

    /// Pops a value and the key below it into `table`.
    #[inline]
    pub fn raw_set(&self, table: usize) {
        self.exchange(2, 0);
        // SAFETY: it is a table, below the key and the value.
        unsafe { ffi::lua_rawset(self.state, self.table(table)) }
    }

    /// Pushes `table[name]`, and gives its place.
    pub fn push_field(&self, table: usize, name: &str) -> usize {
        self.push_bytes(name.as_bytes());
        self.raw_get(table)
    }

    /// Pops a value into `table[name]`.
    pub fn set_field(&self, table: usize, name: &str) {
        self.push_bytes(name.as_bytes());
        self.insert(self.top() - 1);
        self.raw_set(table);
    }

    /// Pops a key, or nil at first. If `table` has another, pushes that and its value.
    #[inline]
    pub fn next(&self, table: usize) -> bool {
        let table = self.table(table);
        self.exchange(1, 2);
        // SAFETY: it is a table, the key is there, and there is room for the value.
        let has_more = unsafe { ffi::lua_next(self.state, table) } != 0;
        self.top.set(self.top() - if has_more { 0 } else { 2 });
        has_more
    }

    /// Pushes a value's metatable, if it has one.
    #[inline]
    pub fn push_metatable(&self, place: usize) -> bool {
        let place = self.existing(place);
        self.exchange(0, 1);
        // SAFETY: the place exists, and there is room.
        let has_one = unsafe { ffi::lua_getmetatable(self.state, place) } != 0;
        self.top.set(self.top() - usize::from(!has_one));
        has_one
    }

    /// Pops a table, and makes it the metatable of another.
    pub fn set_metatable(&self, table: usize) {
        self.table(self.top());
        self.exchange(1, 0);
        // SAFETY: both are tables.
        unsafe { ffi::lua_setmetatable(self.state, self.table(table)) };
    }

    /// Accounts for an operation that is about to pop some values and then push some.
    #[inline]
    pub(super) fn exchange(&self, pops: usize, pushes: usize) {
        assert!(self.top() - self.pinned.get() >= pops, "the values are missing or borrowed");
        if self.top() - pops + pushes > self.room.get() {
            self.grow(pushes - pops);
        }
        self.top.set(self.top() - pops + pushes);
    }

    /// Accounts for an operation that has pushed a number of values that only Lua knows.
    #[inline]
    pub(super) fn recount(&self) {
        // SAFETY: the state is running this call.
        self.top.set(unsafe { ffi::lua_gettop(self.state) } as usize);
        self.room.set(self.room.get().max(self.top()));
    }

    /// Raises an error, whose value `push` makes on an empty stack.
    pub(super) fn abandon(&self, push: impl FnOnce()) -> ! {
        // The frames that hold borrowed strings never run again.
        self.pinned.set(0);
        self.set_top(0);
        push();
        self.raise()
    }

    /// Raises the value on top as an error.
    pub fn raise(&self) -> ! {
        self.existing(self.top());
        // SAFETY: the value is there, and Lua is always entered by a protected call.
        unsafe { ffi::lua_error(self.state) }
    }

    #[inline]
    pub(super) fn existing(&self, place: usize) -> c_int {
        assert!(place.wrapping_sub(1) < self.top(), "there is no such value");
        place as c_int
    }

    #[inline]
    pub(super) fn table(&self, place: usize) -> c_int {
        let place = self.existing(place);
        // SAFETY: the place exists.
        assert!(unsafe { ffi::lua_type(self.state, place) } == ffi::LUA_TTABLE, "it is no table");
        place
    }

    /// The bytes are valid while `pinned` covers their place.
    #[inline]
    fn pin(&self, place: usize) -> Option<&[u8]> {
        let (index, mut len) = ((place <= self.top()).then(|| self.existing(place))?, 0);
        // SAFETY: the place exists.
        let start = unsafe { ffi::lua_tolstring(self.state, index, &mut len) };
        (!start.is_null()).then(|| {
            self.pinned.set(self.pinned.get().max(place));
            // SAFETY: Lua never moves or changes a string, and frees none that is on the stack.
            unsafe { std::slice::from_raw_parts(start.cast(), len) }
        })
    }

    #[cold]
    fn grow(&self, count: usize) {
        if !self.reserve(count + ffi::LUA_MINSTACK as usize) && !self.reserve(count) {
            self.abandon(|| self.push_bytes(b"stack overflow"));
        }
    }
}
