/*
 * From a joined server: a reply, or a client's packet that it sends back. This checks the tag and takes the
 * tunnel's headers off. The stages then start again with what was inside. Writes p->returned.
 */
#pragma once

#include "balancer/nat/reply.h"
#include "balancer/tcp/segment.h"

/* Returned in place of an XDP action, to have the stages start again with the unwrapped packet. */
#define START_AGAIN (-2)

/* The client's 4-tuple, as the tag covers it. */
struct tunnelled_flow {
	struct tuple tuple;
	__u8 protocol;
	bool ipv6;
};

/* Returns the end of what it has read, or NULL if this is no IP packet. */
INLINE const void *read_flow(struct tunnelled_flow *flow, const void *ip, const void *end)
{
	struct headers headers;
	const __u32 *ports;

	if (ip + sizeof(struct iphdr) + sizeof(struct udphdr) > end)
		return NULL;
	if (shows_ports(ip)) {
		read_ipv4(&headers, ip);
		flow->protocol = ((const struct iphdr *)ip)->protocol;
		ports = ip + sizeof(struct iphdr);
		*(__u32 *)&headers.tuple.source_port = *ports;
	} else {
		ports = ip + sizeof(struct ipv6hdr);
		if ((void *)ports + sizeof(struct udphdr) > end || ((const struct ipv6hdr *)ip)->version != 6)
			return NULL;
		read_ipv6(&headers, ip);
		flow->protocol = ((const struct ipv6hdr *)ip)->nexthdr;
		*(__u32 *)&headers.tuple.source_port = *ports;
		if (has_mapped_address(&headers.tuple))
			return NULL;
	}
	flow->tuple = headers.tuple;
	flow->ipv6 = headers.ipv6;
	return (void *)ports + sizeof(struct udphdr);
}

/* A fragment may show no ports, so the tunnel's header has the one that matters. */
INLINE bool read_fragment_flow(struct tunnelled_flow *flow, const struct join_header *header, const void *end)
{
	const struct ipv6hdr *ip = (const void *)(header + 1);
	struct headers headers;

	if ((void *)ip + sizeof(struct iphdr) > end)
		return false;
	if (ip->version == 4)
		read_ipv4(&headers, (const void *)ip);
	else if ((void *)(ip + 1) <= end)
		read_ipv6(&headers, ip);
	else
		return false;
	*flow = (struct tunnelled_flow){ { headers.tuple.source, headers.tuple.destination, header->port, 0 }, IPPROTO_UDP, headers.ipv6 };
	return !headers.ipv6 || !has_mapped_address(&headers.tuple);
}

/* Reads the client's 4-tuple from what the tunnel carries. Returns false if that is malformed. */
INLINE bool read_tunnelled(struct tunnelled_flow *flow, const struct join_header *header, const void *end)
{
	if (header->kind == JOIN_REPLY_FRAGMENT) {
		if (!read_fragment_flow(flow, header, end))
			return false;
		reverse(&flow->tuple);
		return true;
	}

	const void *payload = read_flow(flow, header + 1, end);
	bool is_error = payload && flow->protocol == (flow->ipv6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP) && header->kind != JOIN_REPLY;

	if (!payload || header->kind > JOIN_CLOSED || (is_error && !read_flow(flow, payload, end)))
		return false;
	if (is_error || header->kind == JOIN_REPLY)
		reverse(&flow->tuple);
	return true;
}

/* Sets p->service. Returns NULL unless the flow is one of a `join` service. */
INLINE const struct service *joined_service_of(struct packet *p, const struct tunnelled_flow *flow)
{
	p->in.tcp = flow->protocol == IPPROTO_TCP;
	p->service = is_transport(flow->protocol) ? find_service(p, &flow->tuple.destination, flow->tuple.destination_port) : 0;

	const struct service *service = configured(p, &services, p->service);

	return is_joined(service) ? service : NULL;
}

/* Returns the server that the header names, if the packet does come from it. A reload may have given its slot away. */
INLINE const struct server *sending_server(const struct packet *p, const struct join_header *header, const struct address *sender)
{
	const struct server *server = configured(p, &servers, header->server);

	return server && server->service == p->service && same_address(&server->address, sender) ? server : NULL;
}

GLOBAL int has_good_tag(__u64 key)
{
	const struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	barrier_value(key);
	if (!service || key >= service->join.keys.count)
		return false;

	const struct join_claims claims = { &p->returned, &p->in.tuple.source, &p->out.tuple, p->in.tcp };

	return p->returned.tag == join_tag(service->join.keys.words[key % 2], claims, p->out.ipv6, p->in.ipv6);
}

/* For a datagram to a tunnel's port. Returns CONTINUE if it is none of the tunnel's. */
GLOBAL int unwrap_from_server(struct xdp_md *ctx)
{
	struct packet *p = current_packet();
	const struct join_header *header = p ? frame_at(ctx, p->payload_offset % HEADERS_LIMIT, sizeof(*header)) : NULL;

	if (!enabled(FEATURE_JOIN) || !header || p->in.payload_length < sizeof(*header) || !is_for_balancer(header->kind))
		return CONTINUE;

	struct tunnelled_flow flow;

	if (!read_tunnelled(&flow, header, frame_end(ctx)))
		return drop(p, DROP_MALFORMED);
	p->returned = *header;
	p->out.tuple = flow.tuple;
	p->out.ipv6 = flow.ipv6;
	if (!joined_service_of(p, &flow) || !(has_good_tag(0) || has_good_tag(1))) {
		p->is_reply = true;
		return drop(p, DROP_BAD_TAG);
	}
	if (!sending_server(p, &p->returned, &p->in.tuple.source))
		p->returned.server = 0;

	if (!reframe(ctx, p->payload_offset + sizeof(*header), 0, flow.ipv6))
		return drop(p, DROP_INTERNAL);

	struct ethhdr *eth = frame_start(ctx);

	/* It may have come to another of this host's MACs, on a VLAN. */
	if ((void *)(eth + 1) > frame_end(ctx))
		return drop(p, DROP_INTERNAL);
	copy_mac(eth->h_dest, settings.link.mac);
	return START_AGAIN;
}

/* Returns 0 for an address that is on the link, or has no route. */
GLOBAL __u64 gateway_to(__u64 first_word, __u64 second_word)
{
	const struct reply_route *route = route_to(first_word, second_word);

	return route ? hop_word(&route->gateway) : 0;
}

INLINE __u64 default_gateway(bool ipv6)
{
	return gateway_to(0, ipv6 ? 0 : from_ipv4(0).word[1]);
}

INLINE __u64 gateway_or_default(const struct address *client)
{
	return gateway_to(client->word[0], client->word[1]) ?: default_gateway(!is_ipv4(client));
}

/*
 * The server echoes the neighbour that brought the client's packet. That may have been another balancer's neighbour,
 * and then our routing table comes first. A packet that came from the agent may have none.
 */
INLINE __u64 way_for_reply(const struct packet *p)
{
	const struct address *client = &p->in.tuple.destination;
	__u64 neighbour = p->returned.echo & MAC_BITS;

	if (neighbour && p->returned.server && link_of(p->returned.echo)->ifindex)
		return hop_for_client(p, follow_move(p->returned.echo), client);

	__u64 gateway = gateway_to(client->word[0], client->word[1]);

	if (gateway)
		return gateway;
	return neighbour ? neighbour | (hop_word(&p->last_hop) & ~MAC_BITS) : default_gateway(p->in.ipv6);
}

/* For what was inside a JOIN_REPLY. */
GLOBAL int pass_reply(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_JOIN) || !p)
		return XDP_DROP;
	p->service = find_service(p, &p->in.tuple.source, p->in.tuple.source_port);
	p->server = p->returned.server;
	p->out.tuple = p->in.tuple;
	p->is_reply = true;
	p->cid_length = p->long_header = 0;

	__u64 hop = way_for_reply(p);

	if (!hop || !link_of(hop)->ifindex)
		return drop(p, DROP_NO_NEXT_HOP);
	if (p->ip_length > link_of(hop)->mtu && !may_be_unsegmented(p))
		return drop(p, DROP_TOO_BIG);
	if (settings.link.unfinished_checksums && !p->is_fragment)
		notice_unfinished_checksum(ctx);

	/* The server knows only its own link. */
	const struct server *server = configured(p, &servers, p->server);

	if (is_tcp(p) && p->in.tcp_flags & TCP_SYN && server && has_next_hop(server))
		clamp_segment(ctx, mss_through(server, link_of(hop)->mtu, p->in.ipv6));
	p->outcome = FORWARD_REPLY;
	if (p->server)
		count_reply(p);
	return transmit(ctx, p, hop);
}

/* For what was inside a JOIN_REPLY_FRAGMENT. Each has its own tag and way back, so nothing is recorded. */
INLINE int pass_reply_fragment(struct xdp_md *ctx, struct packet *p)
{
	if (!p->is_fragment || is_tcp(p) || (!p->fragment.piece.offset && p->in.tuple.source_port != p->returned.port))
		return drop(p, DROP_MALFORMED);
	p->in.tuple.source_port = p->returned.port;
	return pass_reply(ctx);
}
