"""The stored format, and the Lua scripts that change it atomically.

Every key has the prefix "{namespace}:", which puts them all in one slot of a Cluster.

e:ID        an entry's hash: value, stamps, stored, expires, count and count_of; and for its lease:
            lease, lease_stamps, lease_until, waits_for, owner_count, needs_owner, next_call_at and
            call_delay
s:ID        a *generation* of a tag, a group, a cache or the namespace: its id, a letter for the
            release, and random digits. A group's is followed by the ids of its members
n:ID        a cache's version history
r:TOKEN     a *receipt*: the sequence number and the reply of a client's latest update
log         the change log, a stream with the fields origin and change
subscribed  the time until which some process may rely on a change signal
tidy        the state of a sweep, while one is running: cursor, next_step and again

`stamps` has the generations on which a value depends, and an invalidation deletes one of them.
`stored` has microseconds as a fraction, so that it identifies a write. `count` is a counter's
number, provided that `count_of` starts with `stored`: release 0.2.0 left it behind in a write.

Three rules hold for every script.

- It touches only the keys in KEYS, as Redis requires. If it needs more, it changes nothing, and
  returns their names in a string.
- It changes nothing after its deadline, which is on the server's clock. By then the caller may have
  timed out, and others may have made newer changes.
- Every key that it creates has an expiry, however distant, so that `volatile-lru` can evict it.

A full server refuses a script only if its first write allocates memory. So the scripts that must
work on a full server begin with a deletion or an expiry.
"""

from olecache.shared import _backend
from olecache.shared._backend import CHANGE_LOG_LENGTH, CHANGE_PAGE_SIZE, ID_LENGTH, NO_EXPIRY

GENERATION_LENGTH = 48
#: By the letter after a generation's id. Releases up to 0.2.0 wrote a hexadecimal digit there.
RELEASES = {b"n": _backend.Release.V0_3, b"o": _backend.Release.CURRENT}
#: Seconds after an update's first deadline for which it may be retried, and its receipt is kept.
RECEIPT_TTL = 60
#: A subscriber's registration lasts for one to two times this.
SUBSCRIPTION_MS = 1000
#: All processes together take at most one step of a sweep in this time.
_SWEEP_INTERVAL_MS = 20

_HEADER = f"""
local ID, GENERATION, NO_EXPIRY = {ID_LENGTH}, {GENERATION_LENGTH}, {NO_EXPIRY}
local call, sub, log_key, prefix = redis.call, string.sub, KEYS[1], string.sub(KEYS[1], 1, -4)
local clock = call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local function format_int(number) return string.format('%.0f', number) end
local function set_expiry(key, ms) call('PEXPIREAT', key, format_int(math.min(ms, NO_EXPIRY))) end
local function read_string(key) return call('MGET', key)[1] or '' end
local results, undeclared, last_offset = {{}}, {{}}, ''

local function log_change(writer_id, change)
  last_offset = call('XADD', log_key, 'MAXLEN', '~', '{CHANGE_LOG_LENGTH}', '*',
                     'origin', writer_id, 'change', change)
end

-- Return the offset, writer and change of each record after `offset`, or false if that is gone.
local function read_records(offset, count)
  local records, fields = redis.pcall('XRANGE', log_key, offset, '+', 'COUNT', count + 1), {{}}
  for i = 2, #records do
    fields[3 * i - 5], fields[3 * i - 4], fields[3 * i - 3] =
      records[i][1], records[i][2][2] or '', records[i][2][4] or ''
  end
  return #records > 0 and records[1][1] == offset and fields
end
"""

_ENTRY_FUNCTIONS = """
if now > tonumber(ARGV[1]) then return redis.error_reply('TOOLATE ' .. format_int(now)) end
local is_declared, generations, extended_until = {}, {}, {}
local stored_now = clock[1] .. string.format('%07.3f', clock[2] / 1000)
for i = 4, #KEYS do is_declared[KEYS[i]] = true end

-- Return `key`, or nil if it has to be declared first.
local function require_key(key)
  if is_declared[key] then return key end
  if is_declared[key] == nil then is_declared[key], undeclared[#undeclared + 1] = false, key end
end

-- A row is `width` items of ARGV, of which the first is an entry's id. `callback` gets its key too.
local function iterate_rows(start, width, callback)
  for i = start, #ARGV, width do
    callback(prefix .. 'e:' .. ARGV[i], unpack(ARGV, i, i + width - 1))
  end
end

-- A key of another type is not ours, and is deleted.
local function read_fields(key, ...)
  local fields = redis.pcall('HMGET', key, ...)
  if fields.err then call('DEL', key) else return unpack(fields) end
end

local function read_generation(id)
  local key = not generations[id] and require_key(prefix .. 's:' .. id)
  if key then generations[id] = read_string(key) end
  return generations[id]
end

local function are_current(stamps)
  if not stamps or #stamps < 2 * GENERATION then return false end
  for i = 1, #stamps, GENERATION do
    local stamp = sub(stamps, i, i + GENERATION - 1)
    if sub(read_generation(sub(stamp, 1, ID)) or stamp, 1, GENERATION) ~= stamp then return end
  end
  return true
end

-- Return the entry, or nil if it has no valid value.
local function read_entry(key)
  local stamps, stored, expires, count, count_of =
    read_fields(key, 'stamps', 'stored', 'expires', 'count', 'count_of')
  if (tonumber(expires) or 0) <= now or not tonumber(stored) then return end
  if not are_current(stamps) or call('HEXISTS', key, 'value') == 0 then return end
  count = count_of and sub(count_of, 1, #stored) == stored and count or ''
  return {stamps = stamps, expires = expires + 0, count = count, revision = stored .. ' ' .. count}
end

-- The margin saves the next write from extending it again. Release 0.1 left keys with no expiry.
local function extend_expiry(key, time)
  local ttl = call('PTTL', key)
  if ttl == -1 then set_expiry(key, NO_EXPIRY)
  elseif now + ttl < time then set_expiry(key, time + (time - now) / 8) end
end

local function extend_generations(stamps, time)
  if (extended_until[stamps] or 0) >= time then return end
  extended_until[stamps] = time
  for i = 1, #stamps, GENERATION do
    extend_expiry(prefix .. 's:' .. sub(stamps, i, i + ID - 1), time)
  end
end

-- Return the generations of the packed `ids`, and create those that do not exist, for a second.
local function make_stamps(ids)
  local stamps = {}
  for i = 1, #ids, ID do
    local id = sub(ids, i, i + ID - 1)
    if #read_generation(id) < GENERATION or sub(generations[id], 1, ID) ~= id then
      generations[id] = sub(id .. 'o' .. redis.sha1hex(KEYS[3] .. stored_now), 1, GENERATION)
      call('SET', prefix .. 's:' .. id, generations[id], 'PX', '1000')
    end
    stamps[#stamps + 1] = sub(generations[id], 1, GENERATION)
  end
  return table.concat(stamps)
end

-- The members are in the generation's own key, so that the server cannot evict only one of them.
local function join_group(group_id, id)
  if group_id == '' or string.find(generations[group_id], id, GENERATION, true) then return end
  call('APPEND', prefix .. 's:' .. group_id, id)
end

local function delete_lease(key)
  call('HDEL', key, 'lease', 'lease_stamps', 'lease_until', 'waits_for', 'owner_count',
       'needs_owner', 'next_call_at', 'call_delay')
end

local function extend_lease(key, stamps, time)
  call('HSET', key, 'lease_until', format_int(time))
  extend_expiry(key, time)
  extend_generations(stamps or '', time)
end

local function store_value(key, stamps, value, ttl, count)
  local expires = math.min(now + ttl, NO_EXPIRY)
  local expires_text = format_int(expires)
  call('HSET', key, 'value', value, 'stamps', stamps, 'stored', stored_now, 'expires', expires_text,
       'count', count, 'count_of', count == '' and '' or stored_now)
  call('PEXPIREAT', key, expires_text)
  extend_generations(stamps, expires)
end

local stamps_by_ids = {}
local function write_entry(key, id, generation_ids, group_id, value, ttl, count)
  log_change(ARGV[3], 'k' .. id)
  call('DEL', key)
  if ttl == '0' then return end
  stamps_by_ids[generation_ids] = stamps_by_ids[generation_ids] or make_stamps(generation_ids)
  store_value(key, stamps_by_ids[generation_ids], value, ttl, count)
  join_group(group_id, id)
end
"""


def _build_script(body: str, *, functions: str = _ENTRY_FUNCTIONS, has_receipt: bool = True) -> str:
    """Return a script that runs `body`, which fills `results`.

    KEYS start with the log, `subscribed` and the receipt. ARGV starts with the deadline and the
    sequence number. The reply ends with a status: the server's time, the offset of the last change
    that it logged, and a flag if subscribers must be waited for.
    """
    has_receipt_text = str(has_receipt).lower()
    return f"""{_HEADER}{functions}
local number, reply = string.match({has_receipt_text} and read_string(KEYS[3]) or '', '^(%d+) (.*)')
if number and tonumber(number) >= tonumber(ARGV[2]) then return cmsgpack.unpack(reply) end
local function run_body() {body} end
run_body()
if undeclared[1] then return table.concat(undeclared, ' ') end
local must_wait = last_offset ~= '' and (tonumber(read_string(KEYS[2])) or 0) > now
results[#results + 1] = format_int(now) .. ' ' .. last_offset .. (must_wait and ' 1' or ' ')
if {has_receipt_text} then
  local ttl = format_int(ARGV[1] - now + {RECEIPT_TTL * 1000})
  call('SET', KEYS[3], ARGV[2] .. ' ' .. cmsgpack.pack(results), 'PX', ttl)
end
return results"""


#: KEYS: the namespace's generation. ARGV: an offset, the latest offset that the caller has seen,
#: and whether it is subscribed. If the log has lost that latest record but has older ones, the
#: server was rolled back, and any entry may be one that was invalidated.
_READ_CHANGES_BODY = f"""
local fields, seen = read_records(ARGV[3], {CHANGE_PAGE_SIZE}), ARGV[4]
local function find_offset(limit)
  return (call('XREVRANGE', log_key, limit, '-', 'COUNT', '1')[1] or {{}})[1]
end
if not fields and call('TYPE', log_key).ok ~= 'stream' then call('DEL', log_key) end
local may_be_lost = seen ~= '' and not (fields and seen == ARGV[3])
local was_rolled_back = may_be_lost and (find_offset(seen) or seen) ~= seen
if was_rolled_back then
  call('DEL', KEYS[4])
  log_change('', 'n' .. sub(KEYS[4], -ID))
  fields = false
end
if not fields and not find_offset('+') then log_change('', '') end
if not fields then set_expiry(log_key, NO_EXPIRY) end  -- The log may be new.
if ARGV[5] ~= '' and (tonumber(read_string(KEYS[2])) or 0) < now + {SUBSCRIPTION_MS} then
  call('DEL', KEYS[2])
  call('SET', KEYS[2], format_int(now + 2 * {SUBSCRIPTION_MS}), 'PX', '{NO_EXPIRY}')
end
results = {{was_rolled_back, fields, not fields and find_offset('+')}}
"""
READ_CHANGES = _build_script(_READ_CHANGES_BODY, functions="", has_receipt=False)

#: ARGV: the writer's id, and rows of the arguments of `write_entry`.
SET_MANY = _build_script("iterate_rows(4, 6, write_entry)")

#: ARGV: the writer's id, and one row.
ADD = _build_script("""
results[1] = not read_entry(KEYS[4])
if results[1] and not undeclared[1] then iterate_rows(4, 6, write_entry) end""")

#: ARGV: the writer's id, and one row with an entry's id and generation ids; the operation; and its
#: arguments. The result is false if there is no value, an empty string if refused, or a number.
UPDATE_ENTRY = _build_script(f"""
local key, operation, argument, entry = KEYS[4], ARGV[6], ARGV[7], read_entry(KEYS[4])
results[1] = entry and '' or false
if not entry or undeclared[1] or operation == 'swap' and entry.revision ~= argument then return end
local sum = operation == 'increment' and (tonumber(entry.count) or math.huge) + argument or 1
if math.abs(sum) >= {_backend.MAX_COUNTER} then return end
log_change(ARGV[3], 'k' .. ARGV[4])
delete_lease(key)
results[1] = sum
if operation == 'increment' then call('HINCRBY', key, 'count', argument)
elseif operation == 'swap' then
  store_value(key, entry.stamps, ARGV[8], math.min(entry.expires - now, ARGV[9]), ARGV[10])
else
  call('HSET', key, 'expires', format_int(math.min(now + argument, NO_EXPIRY)))
  set_expiry(key, now + argument)
  extend_generations(entry.stamps, now + argument)
end""")

#: ARGV: the writer's id, whether to count the values of keys and groups, and a row for each change.
INVALIDATE = _build_script("""
local keys, count = {}, 0
local function add_entry(key)
  if not require_key(key) or keys[key] then return end
  keys[key], count = true, count + (ARGV[4] ~= '' and read_entry(key) and 1 or 0)
end
iterate_rows(5, 3, function(key, entry_id, _, change)
  local id = sub(change, 2, ID + 1)
  if entry_id ~= '' then return add_entry(key) end
  keys[prefix .. 's:' .. id] = true
  local members = sub(read_generation(id), GENERATION + 1)
  for i = 1, #members, ID do add_entry(prefix .. 'e:' .. sub(members, i, i + ID - 1)) end
end)
if undeclared[1] then return end
for key in pairs(keys) do call('DEL', key) end
iterate_rows(5, 3, function(_, _, _, change) log_change(ARGV[3], change) end)
results[1] = count""")

#: ARGV: the log's offset, the fields of `LeaseOptions`, and a row for each request. The results are
#: the records after the offset, and for each request a token and, if it is granted, the stamps.
_ACQUIRE_LEASES_BODY = f"""
local token, lease_until, preempts = ARGV[4], now + ARGV[5], ARGV[6] ~= ''
local wait_timeout, waited = tonumber(ARGV[7]), tonumber(ARGV[8])

-- If an additional call is due, make the caller an owner of the lease, and return true.
local function join_lease(key, stamps)
  local owner_count, needs_owner, next_call_at, delay =
    read_fields(key, 'owner_count', 'needs_owner', 'next_call_at', 'call_delay')
  next_call_at = tonumber(next_call_at) or NO_EXPIRY
  if wait_timeout and not delay and now - waited + wait_timeout < next_call_at then
    next_call_at = now - waited + wait_timeout
    call('HSET', key, 'next_call_at', format_int(next_call_at))
  end
  if not needs_owner then
    if not wait_timeout or next_call_at > now then return false end
    local max_delay = math.max({_backend.MAX_CALL_DELAY_MS}, wait_timeout)
    delay = math.min(2 * (delay or wait_timeout), max_delay)
    call('HSET', key, 'next_call_at', format_int(now + delay), 'call_delay', format_int(delay))
  end
  call('HSET', key, 'owner_count', (owner_count or 1) + 1)
  call('HDEL', key, 'needs_owner')
  extend_lease(key, stamps, lease_until)
  return true
end

local states = {{}}
iterate_rows(9, 4, function(key)
  local owner, stamps, expires, has_value =
    read_fields(key, 'lease', 'lease_stamps', 'lease_until', 'expires')
  local is_held = not preempts and owner ~= token and (tonumber(expires) or 0) > now
  stamps = is_held and are_current(stamps) and stamps
  states[key] = {{has_value, has_value and read_entry(key), owner, stamps}}
end)
if undeclared[1] then return end
results[1] = read_records(ARGV[3], {CHANGE_PAGE_SIZE})
iterate_rows(9, 4, function(key, id, generation_ids, group_id, rejected_revision)
  local has_value, entry, owner, stamps = unpack(states[key], 1, 4)
  if entry and not preempts and entry.revision ~= rejected_revision then
    owner, stamps = false, false
  elseif stamps then
    stamps = join_lease(key, stamps) and stamps
  else
    if owner then delete_lease(key) end
    owner, stamps = token, make_stamps(generation_ids)
    call('HSET', key, 'lease', token, 'lease_stamps', stamps,
         'lease_until', format_int(lease_until))
    if has_value and not entry then call('HDEL', key, 'value', 'expires') end
    set_expiry(key, math.max(lease_until, entry and entry.expires or 0))
    extend_generations(stamps, lease_until)
    join_group(group_id, id)
  end
  results[#results + 1], results[#results + 2] = owner, stamps
end)"""
ACQUIRE_LEASES = _build_script(_ACQUIRE_LEASES_BODY, has_receipt=False)

#: ARGV: the duration, or nothing for a release; and a row for each lease.
RENEW_OR_RELEASE_LEASES = _build_script("""
set_expiry(log_key, NO_EXPIRY)
iterate_rows(4, 3, function(key, _, _, token)
  local owner, stamps, owner_count = read_fields(key, 'lease', 'lease_stamps', 'owner_count')
  if owner ~= token then return end
  if ARGV[3] ~= '' then extend_lease(key, stamps, now + ARGV[3])
  elseif (tonumber(owner_count) or 1) <= 1 then delete_lease(key)
  else call('HSET', key, 'owner_count', owner_count - 1, 'needs_owner', '1') end
end)""")

#: ARGV: the writer's id, the log's offset, and a row for each lease.
COMMIT_LEASES = _build_script(f"""
local logged_changes
local function are_tags_unchanged(tag_ids)
  if tag_ids ~= '' and logged_changes == nil then
    local fields = read_records(ARGV[4], 2 * {CHANGE_LOG_LENGTH})
    logged_changes = fields and {{}}
    for i = 3, fields and #fields or 0, 3 do logged_changes[sub(fields[i], 1, ID + 1)] = true end
  end
  for i = 1, #tag_ids, ID do
    if not logged_changes or logged_changes['t' .. sub(tag_ids, i, i + ID - 1)] then return end
  end
  return true
end

iterate_rows(5, 7, function(key, id, _, token, added_tag_ids, value, ttl, count)
  local owner, stamps = read_fields(key, 'lease', 'lease_stamps')
  local is_accepted = owner == token and are_current(stamps) and are_tags_unchanged(added_tag_ids)
  if is_accepted then
    store_value(key, stamps .. make_stamps(added_tag_ids), value, ttl, count)
    if ARGV[3] ~= '' then log_change(ARGV[3], 'k' .. id) end
  end
  if owner == token then delete_lease(key) end
  results[#results + 1] = is_accepted or false
end)""")

#: ARGV: the awaited id, and a row for each leased entry.
REGISTER_WAIT = _build_script("""iterate_rows(4, 2, function(key)
  if read_fields(key, 'lease') then call('HSET', key, 'waits_for', ARGV[3]) end
end)""")

#: One step of a pass over all keys, which deletes the invalid entries. KEYS: `tidy`. ARGV: whether
#: to request a pass, and the pattern of the keys. The result is whether a pass was running.
SWEEP = _build_script(f"""
local cursor, next_step = read_fields(KEYS[4], 'cursor', 'next_step')
results[1] = (cursor or ARGV[3] ~= '') and true
set_expiry(log_key, NO_EXPIRY)
if not results[1] then return end
if cursor and cursor ~= '0' and ARGV[3] ~= '' then call('HSET', KEYS[4], 'again', '1') end
if (tonumber(next_step) or 0) > now then return end
local next_cursor, keys = unpack(call('SCAN', cursor or '0', 'MATCH', ARGV[4], 'COUNT', '200'))
local is_invalid = {{}}
for _, key in ipairs(keys) do
  if require_key(key) and sub(key, #prefix + 1, #prefix + 2) == 'e:' then
    local stamps, lease_until = read_fields(key, 'stamps', 'lease_until')
    is_invalid[key] = stamps and (tonumber(lease_until) or 0) <= now and not are_current(stamps)
  end
end
if undeclared[1] then return end
for _, key in ipairs(keys) do
  if is_invalid[key] then call('DEL', key) else extend_expiry(key, 0) end
end
call('HSET', KEYS[4], 'cursor', next_cursor, 'next_step', format_int(now + {_SWEEP_INTERVAL_MS}))
local is_finished = next_cursor == '0' and call('HDEL', KEYS[4], 'again') == 0
set_expiry(KEYS[4], is_finished and 0 or NO_EXPIRY)""")
