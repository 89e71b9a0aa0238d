//! Starting Lua, entering it, and the hook that interrupts a script.

use std::cell::Cell;
use std::ffi::c_int;
use std::ptr::NonNull;
use std::rc::Rc;

use mlua_sys as ffi;

use super::heap::{Heap, allocate};
use super::host::Host;
use super::stack::Stack;
use crate::bounds::Bounds;

/// How often Lua calls the hook. While all values are small, only one call in eight reads the clock.
const INSTRUCTIONS_A_HOOK: usize = 128;
/// Lua makes these messages for a coroutine where it could not survive a failed allocation. They
/// stay on the main stack, so that it finds them made.
const PINNED_MESSAGES: [&str; 3] =
    ["C stack overflow", "error in error handling", "cannot resume non-suspended coroutine"];
/// The most values that a Lua function has in its frame.
const MAX_FRAME_VALUES: usize = 250;
/// The place of `call_body` on the main stack.
const ENTRY: c_int = 1;

pub(crate) struct Interpreter {
    state: NonNull<ffi::lua_State>,
    /// Lua has its address too.
    heap: Rc<Heap>,
    /// It stays set if a panic unwinds through Lua, which then must not be entered again.
    is_entered: Cell<bool>,
}

type Body<'b> = &'b mut dyn FnMut(&Stack<'_>);

impl Interpreter {
    /// An interpreter with no libraries. Gives `None` if there is no memory for it.
    pub fn new(bounds: Bounds) -> Option<Self> {
        let heap = Rc::new(Heap::new(Host::new(bounds)));
        // SAFETY: the heap outlives the state, which `drop` closes.
        let state = unsafe { ffi::lua_newstate(allocate, Rc::as_ptr(&heap).cast_mut().cast()) };
        let interpreter = Self { state: NonNull::new(state)?, heap, is_entered: Cell::new(false) };
        // SAFETY: a new state has room for 20 values. Nothing limits its memory yet, so these raise
        // no error unless the process has none left.
        unsafe {
            ffi::lua_pushcfunction(state, call_body);
            for message in PINNED_MESSAGES {
                ffi::lua_pushlstring(state, message.as_ptr().cast(), message.len());
            }
            ffi::lua_sethook(state, Some(hook), ffi::LUA_MASKCOUNT, INSTRUCTIONS_A_HOOK as c_int);
        }
        Some(interpreter)
    }

    pub fn host(&self) -> &Host {
        &self.heap.host
    }

    pub fn used_bytes(&self) -> usize {
        self.heap.used_bytes()
    }

    /// Runs `body` on an empty stack, and lets Lua grow by `bytes` meanwhile. Gives whether it came
    /// to its end without an error.
    pub fn enter(&self, bytes: usize, mut body: impl FnMut(&Stack<'_>)) -> bool {
        assert!(!self.is_entered.replace(true), "an interpreter runs one script at a time");
        let (state, mut body): (_, Body<'_>) = (self.state.as_ptr(), &mut body);
        self.heap.allow(bytes);
        // SAFETY: the main stack has room, and is left as it was. `call_body` gets what it expects.
        let status = unsafe {
            ffi::lua_pushvalue(state, ENTRY);
            ffi::lua_pushlightuserdata(state, (&raw mut body).cast());
            let status = ffi::lua_pcall(state, 1, 0, 0);
            ffi::lua_settop(state, ENTRY + PINNED_MESSAGES.len() as c_int);
            status
        };
        self.host().clear_buffers();
        self.is_entered.set(false);
        status == ffi::LUA_OK
    }
}

impl Drop for Interpreter {
    fn drop(&mut self) {
        // SAFETY: nothing is running in it, and it is not used again.
        unsafe { ffi::lua_close(self.state.as_ptr()) }
    }
}

impl Stack<'_> {
    /// A new coroutine gets a count of its own, and may end before it ever reaches the hook.
    pub fn spend_hook_interval(&self) {
        self.spend_instructions(INSTRUCTIONS_A_HOOK);
    }
}

unsafe extern "C-unwind" fn call_body(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: only `enter` calls this, with the address of a `Body` that it does not use meanwhile.
    // No script can get hold of this function.
    let (body, stack) =
        unsafe { (&mut *ffi::lua_touserdata(state, 1).cast::<Body<'_>>(), Stack::new(state)) };
    stack.set_top(0);
    body(&stack);
    0
}

unsafe extern "C-unwind" fn hook(state: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    // SAFETY: Lua is calling a hook. The values on the stack are the script's, and stay as they are.
    let stack = unsafe { Stack::new(state) };
    // Between a call and the use of its results, a hook's top is inside the script's frame. Without the
    // room, the collector would shrink the stack below that frame's end, and leave dead values in it.
    if stack.heap.is_collection_due() && stack.reserve(MAX_FRAME_VALUES) {
        stack.collect_due_garbage();
    }
    stack.spend_hook_interval();
}
