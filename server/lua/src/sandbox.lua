-- What a script can reach. This runs once for each interpreter, and gives the function that runs a script.
--
-- Scripts share the interpreter, so none may leave a trace in it, but for the state of `math.random`.
-- Each run has globals of its own, and libraries are seen through userdata, which no raw access can change.
-- Nothing here can load code.
local host = ...
local error, ipairs, newproxy, pcall, select, setfenv = error, ipairs, newproxy, pcall, select, setfenv
local getmetatable, setmetatable, tonumber, tostring = getmetatable, setmetatable, tonumber, tostring
local type, unpack, xpcall, concat, sub, rep = type, unpack, xpcall, table.concat, string.sub, string.rep

local function refuse_change() error("Attempt to modify a readonly table", 2) end

local function read_only(library)
  local proxy = newproxy(true)
  local meta = getmetatable(proxy)
  meta.__index, meta.__newindex, meta.__metatable = library, refuse_change, false
  return proxy
end

-- A script that has reached a bound cannot catch that and go on.
local function caught(succeeded, ...)
  if succeeded then return true, ... end
  return false, host.caught((...))
end

-- Patterns, on the host's matcher.
local search = host.search

local function captures(text, first, last, ...)
  if not first then return nil end
  if select("#", ...) == 0 then return sub(text, first, last) end
  return ...
end

function string.find(text, pattern, start, is_plain)
  return search(text, pattern, start or 1, is_plain and "plain" or "anchors")
end

function string.match(text, pattern, start)
  return captures(text, search(text, pattern, start or 1, "anchors"))
end

function string.gmatch(text, pattern)
  text = sub(text, 1)
  local position = 1
  local function advance(first, last, ...)
    position = first and (last >= first and last or first) + 1 or #text + 2
    return captures(text, first, last, ...)
  end
  return function()
    if position <= #text + 1 then return advance(search(text, pattern, position, "unanchored")) end
  end
end

local function substitute(text, replacement, first, last, ...)
  local kind, whole = type(replacement), sub(text, first, last)
  local result
  if kind == "function" then
    result = replacement(captures(text, first, last, ...))
  elseif kind == "table" then
    result = replacement[(captures(text, first, last, ...))]
  else
    local values, pieces, position = { [0] = whole, captures(text, first, last, ...) }, {}, 1
    for at, escaped in string.gmatch(replacement, "()%%(.)") do
      local index = tonumber(escaped)
      pieces[#pieces + 1] = sub(replacement, position, at - 1)
      pieces[#pieces + 1] = index and (values[index] or error("invalid capture index", 0)) or escaped
      position = at + 2
    end
    return concat(pieces) .. sub(replacement, position)
  end
  if result and type(result) ~= "string" and type(result) ~= "number" then
    error("invalid replacement value (a " .. type(result) .. ")", 0)
  end
  return result or whole
end

function string.gsub(text, pattern, replacement, most)
  text = sub(text, 1)
  local pieces, position, count = {}, 1, 0
  local function replace(first, last, ...)
    if not first then return false end
    pieces[#pieces + 1] = sub(text, position, first - 1)
    pieces[#pieces + 1] = substitute(text, replacement, first, last, ...)
    position, count = last + 1, count + 1
    if last < first then
      pieces[#pieces + 1] = sub(text, first, first)
      position = first + 1
    end
    return sub(pattern, 1, 1) ~= "^" and position <= #text + 1
  end
  while count < (most or math.huge) and replace(search(text, pattern, position, "anchors")) do end
  return concat(pieces) .. sub(text, position), count
end

-- Lua's own would loop for as long as it is told, with nothing to run out of.
function string.rep(text, count)
  return text == "" and "" or rep(text, count)
end

-- Lua's own table functions count in a C `int`, and nothing interrupts their loops. A table with few
-- elements can have any length, so long loops are run here.
local insert, remove, sort, floor, rawget, rawset = table.insert, table.remove, table.sort, math.floor, rawget, rawset

local function checked_index(index)
  index = tonumber(index)
  if not (index and index > -2 ^ 30 and index < 2 ^ 30) then error("index out of range", 3) end
  return index < 0 and -floor(-index) or floor(index)
end

function table.insert(list, ...)
  if select("#", ...) ~= 2 then return insert(list, ...) end
  local place, value = checked_index((...)), select(2, ...)
  for index = #list, place, -1 do rawset(list, index + 1, rawget(list, index)) end
  rawset(list, place, value)
end

function table.remove(list, place)
  if place == nil then return remove(list) end
  local place, last = checked_index(place), #list
  if place < 1 or place > last then return end
  local removed = rawget(list, place)
  for index = place, last - 1 do rawset(list, index, rawget(list, index + 1)) end
  rawset(list, last, nil)
  return removed
end

function table.sort(list, is_less)
  checked_index(#list)
  if is_less == nil then return sort(list, function(left, right) return left < right end) end
  return sort(list, function(left, right) return (is_less(left, right)) end)
end

table.foreach, table.foreachi = nil, nil
string.gfind, string.dump = string.gmatch, nil
getmetatable("").__metatable = false

local dispatch

local function call(...) return dispatch(...) end
local function call_with_list(list, count) return dispatch(unpack(list, 1, count)) end

local function single(field)
  return function(text, ...)
    if type(text) ~= "string" or select("#", ...) > 0 then return { err = "ERR wrong number or type of arguments" } end
    if field == "ok" then return { ok = text } end
    text = string.match(text, "^%-?[\r\n]*(.-)[\r\n]*$")
    return { err = string.find(text, " ") and text or "ERR " .. text }
  end
end

local redis = {
  call = host.raising(call, call_with_list),
  pcall = call,
  error_reply = single("err"),
  status_reply = single("ok"),
  sha1hex = host.sha1hex,
  log = host.log,
  setresp = host.setresp,
  -- A script's effects are what is copied, always and to every backup.
  replicate_commands = function() return true end,
  LOG_DEBUG = 0, LOG_VERBOSE = 1, LOG_NOTICE = 2, LOG_WARNING = 3,
  REDIS_VERSION = "7.0.0", REDIS_VERSION_NUM = 0x070000,
}

local globals = {
  redis = read_only(redis), cjson = read_only(host.cjson), bit = read_only(host.bit),
  string = read_only(string), table = read_only(table), math = read_only(math),
  pcall = function(...) return caught(pcall(...)) end,
  -- The handler runs after the stack has unwound, where it is as much under the bounds as the rest.
  xpcall = function(body, handler)
    local function handle(succeeded, ...)
      if succeeded then return true, ... end
      return false, handler((...))
    end
    return handle(caught(pcall(body)))
  end,
  unpack = function(list, first, last)
    first, last = checked_index(first or 1), checked_index(last or #list)
    if last - first >= 7900 then error("too many results to unpack", 2) end
    return unpack(list, first, last)
  end,
}
for _, name in ipairs({ "_VERSION", "assert", "error", "getmetatable", "ipairs", "next", "pairs", "rawequal",
  "rawget", "rawset", "select", "setmetatable", "tonumber", "tostring", "type" }) do
  globals[name] = _G[name]
end
setmetatable(globals, { __index = function(_, name)
  error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
end })
local guard = { __index = globals, __newindex = refuse_change, __metatable = false }

return function(script, keys, arguments, dispatcher)
  local environment = { KEYS = keys, ARGV = arguments }
  environment._G = environment
  setfenv(script, setmetatable(environment, guard))
  dispatch = dispatcher
  local succeeded, result = xpcall(script, host.locate)
  setfenv(script, globals)
  return succeeded, result
end
