// What each drop reason means, and what to do about it. The status page and docs/reference/metrics.md show these.

export const KERNEL_DROPS = {
  no_server: 'Every server of the service or group is down or drained. Undrain one, or add one.',
  dead_server: 'A TCP client repeated a segment to a server that no longer answers, and was reset.',
  no_route: 'The server name matches no route, and every server is in a group. "trace" shows the name.',
  denied: 'The "allow" or "deny" of the service rules the client out.',
  rate_limited:
    'The source opened more connections a second than "limit" allows. For a carrier\'s NAT, raise that.',
  no_next_hop:
    'A server has no route over an attached interface, or does not answer ARP or NDP. Attach the interface that faces it.',
  too_big: 'Too large for the next link. A few are MTU probes; if handshakes fail, raise the MTU.',
  gso: 'Several datagrams came as one, which cannot take a PROXY header. Use native XDP.',
  nat_exhausted:
    'Flows of the last two seconds hold every NAT port or entry. Add "nat_source" or servers, or raise "table_size".',
  resizing: 'A new flow came while the tables were being copied. The client sends it again.',
  no_agent:
    'A new connection needed the agent, and none listened on its queue. Start the agent, or read its log.',
  search: 'A search could not hold this packet, or no longer needed it. The client sends it again.',
  not_owner: 'A server answered a search for a connection that it does not own. This is normal.',
  no_owner:
    'No likely joined server owns this TCP segment, and the search had no agent or no budget. Outside a flood, start the agent or raise "learn_cids.search".',
  bad_tag:
    'A packet for the tunnel of join has another key, or is forged. "doctor" names a server with the wrong key.',
  short_initial: 'An Initial was under 1,200 octets. Real clients pad theirs.',
  version_denied: 'Retry is active, and "allow_versions" or "deny_versions" rules this QUIC version out.',
  ttl_expired: 'The hop limit ran out here: a traceroute, or a routing loop.',
  fragment: 'An IP fragment that cannot be forwarded, or whose first fragment was dropped.',
  ip_options: 'The packet has IPv4 options or IPv6 extension headers.',
  malformed: 'Lengths disagree, or a header is broken or cut short.',
  icmp_no_flow: 'An ICMP error is about no known flow, or about a socket that talks to several servers.',
  icmp_ignored: 'An ICMP error was kept from the server, where it would be useless or harmful.',
  forged_reply:
    "A packet has a server's address, and came by an interface that does not lead to that server. If it is real, add a route to the server there.",
  forged_relay:
    'A frame from the network has the source MAC that the balancer uses internally. Find its sender.',
  no_headroom: 'The driver left no room for a longer header. Try generic XDP.',
  internal: 'A lookup failed that never should. Please report it, with the output of "status --json".',
};

/** The agent counts these among the Initials that it is handed. */
export const RETRY_DROPS = {
  malformed: KERNEL_DROPS.malformed,
  bad_source: 'An Initial came from a multicast or broadcast address, or from port 0.',
  bad_token:
    'A Retry token is altered, or has another key or format. Normal in an attack. Otherwise give every host the same keys.',
  unknown_key:
    'A Retry token names a key that is not configured here. Add a key everywhere before any host uses it.',
  expired_token: 'A Retry token is too old. Check the clocks, or raise "lifetime".',
  wrong_client:
    "A Retry token is for another address, port or CID: it is replayed, or the client's NAT has rebound.",
  queue_full:
    'Initials came faster than the agent took them. Give the agent a core of its own, or add balancers.',
  send_failed: 'A Retry found the transmit queue full. Check whether the link is saturated.',
  admit_failed:
    "The agent's tap device was down or gone. Keep network managers away from quiclb0 and the like.",
  reloading: 'A reload had just added or removed the service or its key. The client sends it again.',
};

/** The agent counts these while it waits for a connection's name. */
export const ROUTE_DROPS = {
  expired: 'A ClientHello was not complete in time, so its name was never read.',
  evicted: 'An incomplete ClientHello made room for a newer one.',
  too_many: 'A connection sent too many packets before its name.',
};

export const DROP_MEANINGS: Readonly<Record<string, string>> = {
  ...KERNEL_DROPS,
  ...RETRY_DROPS,
  ...ROUTE_DROPS,
};
