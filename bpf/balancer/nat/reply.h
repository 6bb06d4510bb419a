/*
 * Replies from servers behind `nat` and `dnat`, on their way back to the client.
 * Reads p->in; writes p->service, server, outcome, is_reply and out.
 */
#pragma once

#include "balancer/forward/to_client.h"
#include "balancer/fragment/route.h"
#include "balancer/nat/host_ports.h"
#include "balancer/nat/rewrite.h"
#include "balancer/search/answers.h"
#include "balancer/splice/server.h"
#include "balancer/tcp/lifecycle.h"
#include "balancer/udp/lifecycle.h"

/* Whether this link and VLAN lead to the server. Anyone on another could send with the server's address. */
INLINE bool may_come_from(const struct server *server, __u32 vlan)
{
	return server->reply_links >> settings.link_slot & 1 &&
	       (!enabled(FEATURE_VLAN) || server->reply_vlan == vlan || server->reply_vlan == ANY_VLAN);
}

/* The same for p->server, on the slow path. */
INLINE bool comes_from_side_of_server(const struct packet *p)
{
	const struct server *server = configured(p, &servers, p->server);

	return server && may_come_from(server, p->last_hop.via & VLAN_ID);
}

INLINE void count_reply(const struct packet *p)
{
	struct server_counters *counters = server_counters_of(p);

	if (counters) {
		counters->reply_packets++;
		counters->reply_octets += p->ip_length;
	}
}

/* Sets the tuple of p->out to what the client sees. */
INLINE void address_to_client(struct packet *p, const struct flow *flow, const struct address *listen)
{
	p->out.tuple = (struct tuple){ *listen, flow->client, flow->listen_port, flow->client_port };
}

/*
 * Most replies leave by the neighbour that the client's last packet came from, which needs no routing
 * table. If that neighbour changes while the client only listens, the agent says where it went.
 */
INLINE __u64 follow_move(__u64 hop)
{
	const struct runtime *live = lookup(&runtime, 0);

	if (likely(!live || !live->hops_moved))
		return hop;

	__u64 key = hop;
	const struct moved_hop *moved = bpf_map_lookup_elem(&moved_hops, &key);

	return moved && bpf_ktime_get_ns() < moved->deadline ? hop_word(&moved->to) : hop;
}

INLINE __u64 way_to_client(const struct packet *p, const struct flow *flow, const struct address *client)
{
	return hop_for_client(p, follow_move(hop_word(&flow->last_hop)), client);
}

/* A neighbour that still brings clients' packets is alive, even if one of its addresses has moved to another MAC. */
INLINE void cancel_move(const struct packet *p)
{
	__u64 key = hop_word(&p->last_hop);

	if (!p->injected && bpf_map_lookup_elem(&moved_hops, &key))
		bpf_map_delete_elem(&moved_hops, &key);
}

GLOBAL int send_reply(struct xdp_md *ctx, __u64 hop)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_NAT | FEATURE_DNAT) || !p)
		return XDP_DROP;
	if (!link_of(hop)->ifindex)
		return drop(p, DROP_NO_NEXT_HOP);

	int action = rewrite(ctx, p, !is_ipv4(&p->out.tuple.source), link_of(hop)->mtu, PROXY_NONE);

	if (action != CONTINUE)
		return action;
	shift_rewritten(ctx, p);
	count_reply(p);
	if (unlikely(p->is_fragment))
		note_fragment_route(hop);
	return transmit(ctx, p, hop);
}

/* Sets p->service and p->server to those of p->flow, if it is live and its server has sent the packet. */
GLOBAL int recognise_reply(void)
{
	struct packet *p = current_packet();
	const struct flow *flow = p ? flow_at(p->flow) : NULL;
	const struct address *listen = flow ? configured(p, &listen_slots, flow->listen_address) : NULL;

	if (!listen)
		return false;

	const struct server *server = server_with_id(p, flow->server);

	if (!server) {
		p->service = find_listener(p, listen, flow->listen_port) & (LISTENER_LOOPBACK - 1);
		server = configured(p, &servers, find_heir(flow->server));
	}

	const struct service *service = server && server->id ? configured(p, &services, server->service) : NULL;

	p->service = 0;
	if (!service || !translates(server) || !is_seen_as(flow, server, &p->out.tuple) || !is_live(&flow->lease, idle_timeout(p, service)))
		return false;
	p->service = server->service;
	p->server = server->id & 0xffff;
	return true;
}

/*
 * Whether the reply is for somebody else who has come to use the flow's port: behind `nat` a socket of the host, and
 * behind `dnat` the client itself, by the server's own address. Either begins with a handshake that we have not seen.
 */
GLOBAL int is_for_another_socket(struct xdp_md *ctx)
{
	const struct packet *p = current_packet();
	const struct flow *flow = p ? flow_at(p->flow) : NULL;
	const struct server *server = p ? configured(p, &servers, p->server) : NULL;

	if (!flow || !server)
		return false;
	if (is_tcp(p))
		return forwards_by(server, FEATURE_DNAT) && p->segment.flags & TCP_SYN && !answers_our_syn(p, flow);
	if (is_plain_udp(p))
		return forwards_by(server, FEATURE_NAT) && flow->lease.state != QUIC_ESTABLISHED && is_port_of_host(ctx);

	__u64 start = read_payload(ctx, p, p->payload_offset);
	bool is_established = flow->lease.state == QUIC_ESTABLISHED;

	if (forwards_by(server, FEATURE_NAT))
		return (start & QUIC_LONG_HEADER || !is_established) && is_port_of_host(ctx);
	return start & QUIC_LONG_HEADER && long_header_type(start) == TYPE_INITIAL && is_established && !answers_our_initial(ctx);
}

/*
 * Sets the tuple of p->out from p->flow, and returns false if another CPU has taken the port meanwhile, and perhaps
 * the entry too. BPF has no fence before Linux 5.12, so weakly ordered CPUs take the lock under which a port changes hands.
 */
GLOBAL int copy_client(__u32 number)
{
	struct packet *p = current_packet();
	const struct flow *flow = p ? flow_at(p->flow) : NULL;
	const struct address *listen = flow ? configured(p, &listen_slots, flow->listen_address) : NULL;
	struct lease_lock *guard = lock_for((number - 1) / PORT_ROW_WAYS);

	if (!listen || !guard)
		return false;
	if (settings.weakly_ordered)
		bpf_spin_lock(&guard->lock);
	address_to_client(p, flow, listen);
	barrier();

	bool is_held = number && READ_ONCE(flow->port_record) == number;

	if (settings.weakly_ordered)
		bpf_spin_unlock(&guard->lock);
	return is_held;
}

/* Returns CONTINUE if the datagram is no reply, or POSED. */
GLOBAL int return_to_client(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_NAT | FEATURE_DNAT) || !p)
		return CONTINUE;
	p->out.tuple = p->in.tuple;
	reverse(&p->out.tuple);
	p->flow = find_holder(port_space_of(p));

	const struct flow *flow = flow_at(p->flow);

	if (!flow)
		return CONTINUE;

	__u32 number = READ_ONCE(flow->port_record);

	if (!recognise_reply())
		return CONTINUE;

	const struct server *server = configured(p, &servers, p->server);

	p->is_reply = true;
	p->long_header = false;
	if (!server || !comes_from_side_of_server(p))
		return drop(p, DROP_FORGED_REPLY);
	if (is_tcp(p))
		read_segment(ctx, p);
	if (is_for_another_socket(ctx))
		release_port(p->flow);
	if (!copy_client(number)) {
		p->service = p->server = p->is_reply = 0;
		return CONTINUE;
	}

	p->outcome = FORWARD_REPLY;
	p->cid_length = 0;
	if (settings.link.unfinished_checksums)
		notice_unfinished_checksum(ctx);
	if (is_tcp(p)) {
		if (p->segment.flags & TCP_SYN)
			clamp_segment(ctx, mss_through(server, link_of(hop_word(&flow->last_hop))->mtu, !is_ipv4(&flow->client)));
		p->may_fragment = flow->tcp.is_path_narrow;
		if (enabled(FEATURE_SPLICE) && flow->tcp.splice)
			read_spliced_reply(ctx);
		follow_server_segment();

		int action = enabled(FEATURE_SPLICE) && flow->tcp.splice ? answer_for_client(ctx) : CONTINUE;

		if (action != CONTINUE)
			return action;
	} else if (is_plain_udp(p)) {
		follow_udp_datagram(true, true);
	} else {
		int action = screen_server_datagram(ctx, flow);

		if (action != CONTINUE)
			return action;
	}
	return send_reply(ctx, way_to_client(p, flow, &p->out.tuple.destination));
}
