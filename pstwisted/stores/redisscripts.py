"""What runs inside Redis. Each script is atomic, and safe to run twice.

A pool's counts at a choice point are one hash. Each monitor has a field of its own there, which
holds its running totals and only grows, so a retry cannot count twice. The field ``x`` holds the
latest judgement, with the number of visits that it was made at, and a later one always wins. A ban
is a hash with only an ``x``, and a new one loses to one that was standing when it was made. A
sorted set orders the pools by their last visit, and a stream tells other monitors which hashes have
changed.

A pardon deletes a pool's hashes, and leaves its time, in microseconds, in the field ``p`` of the
ban's hash. Each push and claim gives the latest pardon that its monitor knows of. If there has been
a later one, it is about counts that are forgotten, and is dropped.
"""

_PRELUDE = """
local request = cjson.decode(ARGV[1])
local function announce(names)
  if #names > 0 then
    redis.call('XADD', request.feed, 'MAXLEN', '~', 1000, '*', request.me, cjson.encode(names))
    redis.call('EXPIRE', request.feed, request.expiry)
  end
end
local function pardoned_since(pool, known)
  return tonumber(redis.call('HGET', request.bans .. pool, 'p') or 0) > tonumber(known)
end
"""

#: Store ``push``; give back those hashes, the ones that others changed since ``after``, those of
#: the ``wanted`` pools and of the pools from number ``load`` on, and those that were evicted to
#: keep to ``most`` pools.
EXCHANGE = (
    _PRELUDE
    + """
local function total(counts)
  local sum = 0
  for count in string.gmatch(counts or '', '%d+') do sum = sum + tonumber(count) end
  return sum
end
local function age(judgement) return judgement and cjson.decode(judgement).n or -1 end
local now = redis.call('TIME')
local names, hashes, evicted = {}, {}, {}
local function want(pool)
  for _, prefix in ipairs(request.prefixes) do hashes[prefix .. pool] = true end
end
for _, pool in ipairs(request.wanted) do want(pool) end
local pushes = {}
for name, push in pairs(request.push) do
  if pardoned_since(push.pool, push.pardon) then want(push.pool) else pushes[name] = push end
end
for name, push in pairs(pushes) do
  if redis.call('EXISTS', name) == 0 then
    for _, old in ipairs(push.legacy) do
      local flat = redis.call('HGETALL', old)
      for at = 1, #flat, 2 do redis.call('HSETNX', name, flat[at], flat[at + 1]) end
      if #flat > 0 then break end
    end
  end
  for field, value in pairs(push.fields) do
    local measure = field == 'x' and age or total
    local present = redis.call('HGET', name, field)
    local is_second = push.new and present and cjson.decode(present)['until'] > age(value)
    if not is_second and measure(value) > measure(present) then
      redis.call('HSET', name, field, value)
    end
  end
  redis.call('EXPIRE', name, request.expiry + push.lasts)
  redis.call('ZADD', request.pools, now[1] + now[2] / 1e6, push.pool)
  names[#names + 1] = name
  hashes[name] = true
end
local excess = math.min(redis.call('ZCARD', request.pools) - request.most, 500)
for _, pool in ipairs(excess > 0 and redis.call('ZRANGE', request.pools, 0, excess - 1) or {}) do
  redis.call('ZREM', request.pools, pool)
  for _, prefix in ipairs(request.prefixes) do
    local flat = redis.call('HGETALL', prefix .. pool)
    if #flat > 0 then
      evicted[prefix .. pool] = flat
      redis.call('DEL', prefix .. pool)
      names[#names + 1] = prefix .. pool
    end
  end
end
redis.call('EXPIRE', request.pools, request.expiry)
redis.call('SET', request.secret, request.key, 'NX')
redis.call('EXPIRE', request.secret, request.expiry)
announce(names)
local after, more = request.after, false
if after == '' then after = now[1] .. '000-0' end
local found = 0
for _, entry in ipairs(redis.call('XRANGE', request.feed, after, '+', 'COUNT', 200)) do
  if found >= 2000 then more = true break end
  if entry[1] ~= request.after and entry[2][1] ~= request.me then
    for _, name in ipairs(cjson.decode(entry[2][2])) do
      hashes[name] = true
      if name:sub(1, #request.bans) == request.bans then want(name:sub(#request.bans + 1)) end
      found = found + 1
    end
  end
  after = entry[1]
end
local loaded = request.load < 0 and {}
  or redis.call('ZRANGE', request.pools, request.load, request.load + 499)
for _, pool in ipairs(loaded) do want(pool) end
for name in pairs(hashes) do hashes[name] = redis.call('HGETALL', name) end
return cjson.encode({
  after = after, more = more, hashes = hashes, evicted = evicted, loaded = #loaded,
  key = redis.call('GET', request.secret),
})
"""
)

#: For each ``[hash, old, new, pool, pardon]``, replace the judgement if it is still the old one.
CLAIM = (
    _PRELUDE
    + """
local names, won = {}, {}
for index, claim in ipairs(request.claims) do
  local present = redis.call('HGET', claim[1], 'x') or ''
  won[index] = present == claim[2] and redis.call('EXISTS', claim[1]) == 1
    and not pardoned_since(claim[4], claim[5])
  if won[index] then
    redis.call('HSET', claim[1], 'x', claim[3])
    names[#names + 1] = claim[1]
  end
end
announce(names)
return cjson.encode(won)
"""
)

#: Make each of the ``pardons``, unless its pool has had one later than its ``known``.
PARDON = (
    _PRELUDE
    + """
local now, names = redis.call('TIME'), {}
for _, pardon in ipairs(request.pardons) do
  if not pardoned_since(pardon.pool, pardon.known) then
    local ban = request.bans .. pardon.pool
    redis.call('DEL', ban, unpack(pardon.hashes))
    redis.call('HSET', ban, 'p', pardon.time)
    redis.call('EXPIRE', ban, request.expiry)
    redis.call('ZADD', request.pools, now[1] + now[2] / 1e6, pardon.pool)
    names[#names + 1] = ban
  end
end
announce(names)
return #names .. ''
"""
)
