//! The operations on a [`Stack`] that run code, or that end the call with an error.

use std::ffi::{CStr, c_int, c_void};
use std::fmt::Display;
use std::io::Write;

use mlua_sys as ffi;

use super::stack::Stack;
use crate::bounds::{Bound, STEPS_A_CHECK, VALUE_STEPS};
use crate::c_rules::until_nul;

/// A library function. It gives how many of the values on top are its results.
pub(crate) type Native = fn(&Stack<'_>) -> usize;

impl Stack<'_> {
    pub fn push_native(&self, function: Native) {
        self.push_nil();
        self.push_closure(function, 1);
    }

    /// Pops `count` values, and pushes a function that has them as its upvalues, numbered from 1.
    pub fn push_closure(&self, function: Native, count: usize) {
        self.exchange(0, 1);
        // SAFETY: there is room.
        unsafe { ffi::lua_pushlightuserdata(self.state, function as *mut c_void) };
        self.insert(self.top() - count);
        self.exchange(count + 1, 1);
        // SAFETY: the upvalues are there, and the first is what `call_native` expects.
        unsafe { ffi::lua_pushcclosure(self.state, call_native, count as c_int + 1) }
    }

    /// Gives the place of the value.
    #[inline]
    pub fn push_upvalue(&self, number: u8) -> usize {
        self.exchange(0, 1);
        // SAFETY: there is room. An upvalue that does not exist reads as nil.
        unsafe { ffi::lua_pushvalue(self.state, upvalue(number)) };
        self.top()
    }

    /// Pops a value into an upvalue.
    pub fn set_upvalue(&self, number: u8) {
        self.exchange(1, 0);
        // SAFETY: the value is there, and the upvalue is checked to exist.
        unsafe {
            assert!(ffi::lua_type(self.state, upvalue(number)) != ffi::LUA_TNONE);
            ffi::lua_replace(self.state, upvalue(number));
        }
    }

    /// Hands this call over to the function of Lua's own that is upvalue 1, and gives its count of
    /// results. That function must have no upvalues, and must not yield.
    #[inline]
    pub fn delegate(&self) -> usize {
        let count = self.top();
        self.exchange(count, count);
        // SAFETY: the function finds its arguments on the stack, as in a call of its own, and no
        // borrowed string is among them. It makes what room it needs beyond a few values.
        let results = unsafe {
            let function = ffi::lua_tocfunction(self.state, upvalue(1));
            function.expect("it is one of Lua's own")(self.state)
        };
        self.recount();
        usize::try_from(results).expect("it does not yield")
    }

    /// Pops a function and the arguments above it, calls it, and pushes its first result.
    pub fn call(&self, arguments: usize) {
        self.spend_instructions(1);
        self.exchange(arguments + 1, 1);
        // SAFETY: the function and its arguments are there.
        self.keeping_text(|| unsafe { ffi::lua_call(self.state, arguments as c_int, 1) });
    }

    /// As [`Stack::call`], but pushes all results, or the error. Gives whether there was no error.
    /// `handler` is called where the error is raised. A bound that has been reached is not caught.
    pub fn try_call(&self, arguments: usize, handler: Option<usize>) -> bool {
        let handler = handler.map_or(0, |place| self.existing(place));
        self.exchange(arguments + 1, 1);
        // SAFETY: the function, its arguments and the handler are there.
        let status = self.keeping_text(|| unsafe {
            ffi::lua_pcall(self.state, arguments as c_int, ffi::LUA_MULTRET, handler)
        });
        self.recount();
        self.stop_if_bound_is_reached();
        status == ffi::LUA_OK
    }

    /// Replaces the key on top with its value in `table`, for which a metamethod may run.
    pub fn get(&self, table: usize) {
        self.spend_instructions(1);
        self.exchange(1, 1);
        // SAFETY: the place exists, and the key is there.
        self.keeping_text(|| unsafe { ffi::lua_gettable_(self.state, self.existing(table)) });
    }

    /// Lua's `<`, for which a metamethod may run.
    #[inline]
    pub fn is_less(&self, left: usize, right: usize) -> bool {
        self.spend_instructions(1);
        // SAFETY: the places exist.
        unsafe { ffi::lua_lessthan(self.state, self.existing(left), self.existing(right)) != 0 }
    }

    /// Compiles source text, and pushes its function or the error. Gives whether there was no error.
    pub fn load(&self, source: &[u8], name: &[u8]) -> bool {
        // Lua would take this for bytecode, which it does not check. After a space it is bad syntax.
        let source = if source.starts_with(b"\x1b") { b" \x1b" } else { source };
        // The parser does not keep the name alive through a collection, so the stack must.
        self.push_bytes(until_nul(name));
        let name = self.top();
        self.exchange(0, 1);
        // SAFETY: there is room, and a Lua string ends with a NUL.
        let status = unsafe {
            let name = ffi::lua_tostring(self.state, name as c_int);
            ffi::luaL_loadbuffer(self.state, source.as_ptr().cast(), source.len(), name)
        };
        self.replace(name);
        status == ffi::LUA_OK
    }

    /// Makes a table the globals of the functions that are compiled from now on.
    pub fn set_globals(&self, table: usize) {
        self.push_copy(self.table(table) as usize);
        self.exchange(1, 0);
        // SAFETY: a table is on top.
        unsafe { ffi::lua_replace(self.state, ffi::LUA_GLOBALSINDEX) }
    }

    /// Opens Lua's base, table, string and math libraries. Pushes the globals, and gives their place.
    pub fn open_libraries(&self) -> usize {
        for open in [ffi::luaopen_base, ffi::luaopen_table, ffi::luaopen_string, ffi::luaopen_math]
        {
            self.exchange(0, 1);
            // SAFETY: there is room.
            unsafe { ffi::lua_pushcfunction(self.state, open) };
            self.call(0);
            self.pop(1);
        }
        self.exchange(0, 1);
        // SAFETY: there is room.
        unsafe { ffi::lua_pushvalue(self.state, ffi::LUA_GLOBALSINDEX) };
        self.top()
    }

    pub fn used_bytes(&self) -> usize {
        self.heap.used_bytes()
    }

    pub fn collect_garbage(&self) {
        // SAFETY: all values in use are on a stack or in a slot.
        unsafe { ffi::lua_gc(self.state, ffi::LUA_GCCOLLECT, 0) };
        self.heap.plan_collection();
    }

    #[cold]
    pub(super) fn collect_due_garbage(&self) {
        self.collect_garbage();
        self.stop_unless(self.host().bounds.has_time());
    }

    /// Pushes the name of the source that the call `level` levels out is in. Gives its line, which
    /// is -1 in a library function. Pushes nothing if there is no such call.
    pub fn push_source(&self, level: u8) -> Option<i32> {
        // SAFETY: the record is integers and pointers, for which zero is valid. `lua_getinfo` sets
        // `source` to a C string that lives as long as the call that it describes.
        unsafe {
            let mut record: ffi::lua_Debug = std::mem::zeroed();
            (ffi::lua_getstack(self.state, level.into(), &mut record) != 0).then(|| {
                ffi::lua_getinfo(self.state, c"Sl".as_ptr(), &mut record);
                self.push_bytes(CStr::from_ptr(record.source).to_bytes());
                record.currentline
            })
        }
    }

    /// Raises a message, with the caller's source and line before it.
    #[cold]
    pub fn fail(&self, message: impl Display + Copy) -> ! {
        self.abandon_with(message, || {
            // SAFETY: there is room for the two values that it pushes, and the format takes a C string.
            unsafe {
                ffi::luaL_error(self.state, c"%s".as_ptr(), ffi::lua_tostring(self.state, 1))
            };
        })
    }

    /// Raises "bad argument #1 to 'name' (message)".
    #[cold]
    pub fn fail_argument(&self, number: usize, message: impl Display + Copy) -> ! {
        self.abandon_with(message, || {
            // SAFETY: there is room for the two values that it pushes, and the message is a C string.
            unsafe {
                ffi::luaL_argerror(self.state, number as c_int, ffi::lua_tostring(self.state, 1))
            };
        })
    }

    /// Ends the run, unless it `may_go_on` by its bounds.
    #[inline]
    pub fn stop_unless(&self, may_go_on: bool) {
        if !may_go_on {
            self.push_nil();
            self.raise();
        }
    }

    pub fn stop_at(&self, bound: Bound) {
        self.host().bounds.reach(bound);
        self.stop_unless(false);
    }

    #[inline]
    pub fn stop_if_bound_is_reached(&self) {
        self.stop_unless(!self.host().bounds.is_reached());
    }

    /// Counts work against the bound on time. Every loop that a script can make long must do so.
    #[inline]
    pub fn spend(&self, steps: usize) {
        self.stop_unless(self.host().bounds.spend(steps));
    }

    /// As [`Stack::spend`], for operations on values of any size.
    #[inline]
    pub fn spend_instructions(&self, count: usize) {
        let steps = if self.heap.has_large_blocks() { STEPS_A_CHECK / 32 } else { VALUE_STEPS };
        self.spend(count * steps);
    }

    /// Where the string that this call is about to build will start.
    #[inline]
    pub fn text_len(&self) -> usize {
        self.host().text.borrow().len()
    }

    /// Adds to the string that this call is building.
    #[inline]
    pub fn append(&self, bytes: &[u8]) {
        self.stop_unless(self.host().bounds.has_room_for(self.text_len() + bytes.len()));
        self.spend(1 + bytes.len() / 16);
        self.host().text.borrow_mut().extend_from_slice(bytes);
    }

    /// As [`Stack::append`], for the few bytes that `write` adds. It must not call Lua.
    #[inline]
    pub fn append_with(&self, write: impl FnOnce(&mut Vec<u8>)) {
        write(&mut self.host().text.borrow_mut());
        self.stop_unless(self.host().bounds.has_room_for(self.text_len()));
    }

    /// Pushes the string that has been built from `start` on.
    #[inline]
    pub fn push_text(&self, start: usize) {
        self.push_part(&self.host().text, start..self.text_len());
        self.host().text.borrow_mut().truncate(start);
    }

    /// Runs Lua code, and drops the half-built strings of any functions that have failed in it.
    #[inline]
    pub fn keeping_text<T>(&self, body: impl FnOnce() -> T) -> T {
        let len = self.text_len();
        let result = body();
        self.host().text.borrow_mut().truncate(len);
        result
    }

    /// Calls `raise` with the message as the only value on the stack.
    fn abandon_with(&self, message: impl Display + Copy, raise: impl FnOnce()) -> ! {
        let start = self.text_len();
        write!(self.host().text.borrow_mut(), "{message}").expect("a vector takes anything");
        self.abandon(|| {
            self.push_text(start);
            raise();
        })
    }
}

/// Upvalue 1 of the C function is the address of the Rust function, so the others start at 2.
fn upvalue(number: u8) -> c_int {
    assert!(number > 0);
    ffi::lua_upvalueindex(c_int::from(number) + 1)
}

unsafe extern "C-unwind" fn call_native(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: only `push_closure` gives this function to Lua, with a `Native` as its first upvalue.
    // Scripts have no `debug` library with which to change that.
    let (stack, function) = unsafe {
        let address = ffi::lua_touserdata(state, ffi::lua_upvalueindex(1));
        (Stack::new(state), std::mem::transmute::<*mut c_void, Native>(address))
    };
    // A few calls that make long strings can fill the memory between two hooks.
    if stack.heap.is_collection_due() && !stack.host().bounds.is_reached() {
        stack.collect_due_garbage();
    }
    let results = function(&stack);
    assert!(results <= stack.top(), "the results are missing");
    results as c_int
}
