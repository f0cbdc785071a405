local primes, composite = {}, {}
for n = 2, 30 do
  if not composite[n] then
    primes[#primes + 1] = n
    for multiple = n * n, 30, n do composite[multiple] = true end
  end
end
print(_VERSION .. ": " .. table.concat(primes, " "))
