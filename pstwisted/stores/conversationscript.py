"""The Lua script that keeps keyed conversations in Redis. It runs a batch of operations atomically.

``keys`` leads from the hash of a key to a session. By session, ``states`` has the snapshot,
``lists`` the hashes, ``leases`` who may change the snapshot and until when, and ``calls`` the
process that awaits each answer. ``alive`` says when each process was last heard from. Three sorted
sets order the sessions by their last message, and are the ranks of `Keyring`.
"""

CONVERSATIONS = """
local request, call = cjson.decode(ARGV[1]), redis.call
local function name(part) return request.space .. ':' .. part end
call('SET', name('secret'), request.secret, 'NX')
local secret = call('GET', name('secret'))
if secret ~= request.secret then return cjson.encode({secret = secret}) end
local keys, states, lists = name('keys'), name('states'), name('lists')
local leases, calls, alive, issued = name('leases'), name('calls'), name('alive'), name('issued')
local ranks = {name('rank0'), name('rank1'), name('rank2')}
local time = call('TIME')
local now, ended, WIDTH = time[1] + time[2] / 1e6, {}, 32
call('ZADD', alive, now, request.me)

local function is_leased(session)
  local lease = call('HGET', leases, session)
  return lease and tonumber(string.match(lease, ' (.*)')) > now
end

local function living_calls(session)
  local found = {}
  for id, process in pairs(cjson.decode(call('HGET', calls, session) or '{}')) do
    local heard = call('ZSCORE', alive, process)
    if heard and tonumber(heard) + request.silence > now then found[id] = process end
  end
  return found
end

local function is_idle(session) return not (is_leased(session) or next(living_calls(session))) end

local function rank_of(session)
  for number = 3, 1, -1 do
    if call('ZSCORE', ranks[number], session) then return number end
  end
end

local function keep(session, has_moved)
  local before = rank_of(session)
  if has_moved == nil then has_moved = before and before > 1 end
  local rank = has_moved and 2 + call('HEXISTS', issued, session) or 1
  if before and before ~= rank then call('ZREM', ranks[before], session) end
  call('ZADD', ranks[rank], now, session)
end

local function drop_key(session, key)
  if call('HGET', keys, key) == session then call('HDEL', keys, key) end
end

local function finish(session, reason)
  local list, state = call('HGET', lists, session) or '', call('HGET', states, session)
  if state then ended[#ended + 1] = {state, reason, (rank_of(session) or 1) > 1} end
  for at = 1, #list, WIDTH do drop_key(session, string.sub(list, at, at + WIDTH - 1)) end
  for _, hash in ipairs({states, lists, leases, calls, issued}) do call('HDEL', hash, session) end
  for _, rank in ipairs(ranks) do call('ZREM', rank, session) end
end

local function add_key(session, key)
  if call('HGET', keys, key) == session then return end
  call('HSET', keys, key, session)
  local list = (call('HGET', lists, session) or '') .. key
  local is_full = call('HLEN', keys) > request.usual_keys * request.most
  if #list > WIDTH * (is_full and request.usual_keys or request.most_keys) then
    local oldest = string.sub(list, 1, WIDTH)
    list = string.sub(list, WIDTH + 1)
    if not string.find(list, oldest, 1, true) then drop_key(session, oldest) end
  end
  call('HSET', lists, session, list)
end

local function find(op)
  local session = op.is_open and rank_of(op.session) and op.session
  session = session or op.key and call('HGET', keys, op.key)
  session = session or op.fallback and call('HGET', keys, op.fallback)
  if not session then
    session = op.session
    if op.key then add_key(session, op.fallback or op.key) end
  end
  for _, key in ipairs(op.issued) do
    add_key(session, key)
    call('HSET', issued, session, 1)
  end
  keep(session)
  return session
end

local run = {issue = find}

run['end'] = function(op)
  local session = call('HGET', keys, op.key)
  if session and is_idle(session) then finish(session, 'keyless') end
  return true
end

function run.take(op)
  local session = find(op)
  if is_leased(session) then return false end
  call('HSET', leases, session, op.lease .. ' ' .. (now + request.lease))
  return {session, call('HGET', states, session) or '', living_calls(session)}
end

function run.peek(op)
  return is_idle(op.session) and call('HGET', states, op.session)
end

function run.put(op)
  if string.match(call('HGET', leases, op.session) or '', '%S+') ~= op.lease then return false end
  call('HDEL', leases, op.session)
  call('HSET', states, op.session, op.state)
  keep(op.session, op.has_moved)
  if next(op.calls) then
    call('HSET', calls, op.session, cjson.encode(op.calls))
  elseif call('HEXISTS', lists, op.session) == 1 then
    call('HDEL', calls, op.session)
  else
    finish(op.session, 'keyless')
  end
  return true
end

function run.tend(op)
  for _, key in ipairs(op.heard) do
    local session = call('HGET', keys, key)
    if session then keep(session) end
  end
  call('ZREMRANGEBYSCORE', alive, '-inf', now - request.silence)
  local has_more = false
  for _, rank in ipairs(ranks) do
    local silent = call('ZRANGEBYSCORE', rank, '-inf', now - request.timeout, 'LIMIT', 0, 100)
    for _, session in ipairs(silent) do
      if is_idle(session) then finish(session, 'timeout') else keep(session) end
    end
    has_more = has_more or #silent == 100
  end
  return has_more
end

local function make_room()
  for _, rank in ipairs(ranks) do
    for at = 0, 99 do
      local session = call('ZRANGE', rank, at, at)[1]
      if not session then break end
      if is_idle(session) then
        finish(session, 'limit')
        return true
      end
    end
  end
end

local results = {}
for at, op in ipairs(request.operations) do results[at] = run[op.kind](op) end
-- Those that have only just been taken do not count yet, or they would push out a user.
local size = -call('HLEN', leases)
for _, rank in ipairs(ranks) do size = size + call('ZCARD', rank) end
for _ = 1, math.min(size - request.most, #results + 100) do
  if not make_room() then break end
end
for _, key in ipairs({name('secret'), keys, states, lists, leases, calls, alive, issued,
                      unpack(ranks)}) do
  call('EXPIRE', key, request.expiry)
end
return cjson.encode({secret = secret, results = results, ended = ended})
"""
