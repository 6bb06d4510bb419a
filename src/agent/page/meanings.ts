// What each drop reason means, in a line. docs/monitoring.md has the remedies in full.

export const DROP_MEANINGS: Readonly<Record<string, string>> = {
  no_server: 'Every server is down or drained. Undrain one, or add one.',
  dead_server: 'A TCP client repeated a segment to a server that no longer answers, and was reset.',
  no_route: 'The server name matches no route, and every server is in a group.',
  denied: 'The "allow" or "deny" of the service rules the client out.',
  rate_limited: 'The source opened more connections a second than "limit" allows.',
  no_next_hop: 'A server has no route over an attached interface, or does not answer ARP or NDP.',
  too_big: 'Too large for the next link. A few are MTU probes; if handshakes fail, raise the MTU.',
  gso: 'Several datagrams came as one, which cannot take a further header. Use native mode.',
  nat_exhausted: 'Live flows hold every NAT port. Add nat_source or servers, or raise table_size.',
  resizing: 'A new flow came while the tables were being copied. The client sends it again.',
  no_agent: 'An Initial needed the agent, and none listened on its queue.',
  search:
    'A search for its server was already offering enough packets, or had ended. The client sends it again.',
  not_owner: 'A server answered a search for a connection that it does not own. This is normal.',
  no_owner:
    'No likely server owns this TCP segment, and the search had no agent or no budget. The client sends it again.',
  bad_tag: 'A packet for the tunnel of join has another key, or is forged.',
  short_initial: 'An Initial was under 1,200 octets. Real clients pad theirs.',
  version_denied: 'Retry is active, and rules this QUIC version out.',
  ttl_expired: 'The hop limit ran out here: a traceroute, or a routing loop.',
  fragment: 'An IP fragment, which QUIC forbids.',
  ip_options: 'The packet has IPv4 options or IPv6 extension headers.',
  malformed: 'Lengths disagree, or a header is broken or cut short.',
  icmp_no_flow: 'An ICMP error is about no known flow: late, forged or ambiguous.',
  icmp_ignored: 'An ICMP error was kept from the server, where it would be useless or harmful.',
  forged_reply:
    "A packet has a server's address, and came by an interface that does not lead to that server.",
  forged_relay: 'A frame from the network has the source MAC that the balancer uses internally.',
  no_headroom: 'The driver left no room for a longer header. Try generic mode.',
  internal: 'A lookup failed that never should. Please report it.',

  bad_source: 'An Initial came from a multicast or broadcast address, or from port 0.',
  bad_token: 'A Retry token is altered, or has another key or format. Normal in an attack.',
  unknown_key: 'A Retry token names a key that is not configured here.',
  expired_token: 'A Retry token is too old. Check the clocks.',
  wrong_client: 'A Retry token is for another address, port or CID.',
  queue_full: 'Initials came faster than the agent took them.',
  send_failed: 'A Retry found the transmit queue full.',
  admit_failed: "The agent's tap device was down or gone.",
  reloading: 'The service had just been added or removed. The client sends it again.',

  expired: 'A ClientHello was not complete in time, so its name was never read.',
  evicted: 'An unfinished ClientHello made room for a newer one.',
  too_many: 'A connection sent too many datagrams before its name.',
};
