/* From the application: a reply on a flow that came by a balancer gets the service's address, and goes back by one. */
#pragma once

#include "join/balancers.h"
#include "join/fragments.h"
#include "join/tcp.h"
#include "join/too_big.h"
#include "join/udp.h"

/* Of each packet that it will be cut into. */
INLINE __u32 longest_length(const struct __sk_buff *skb, const struct packet *p)
{
	__u32 headers = ip_header_length(p->inner.headers.ipv6) + (p->is_tcp ? 4 * p->segment.doff : sizeof(struct udphdr));

	return skb->gso_size ? headers + skb->gso_size : p->inner.length;
}

/* Our own client can hear from the service's address only if the reply comes in again. */
INLINE bool returns_directly(const struct packet *p)
{
	return p->listener.returns_directly && same_address(&p->local.source, &p->back.public.source);
}

GLOBAL int send_by_balancer(struct __sk_buff *skb)
{
	struct packet *p = current_packet();

	if (!p)
		return drop(DROPPED_INTERNAL);

	const struct balancer *balancer = choose_balancer(p);
	bool ipv6 = p->outer.headers.ipv6;
	__u32 room = settings.mtu - join_overhead(ipv6);

	/* TCP's segments are clamped, and QUIC tries larger sizes in order to lose them. */
	if (longest_length(skb, p) > room)
		return is_fragment(&p->inner) ? send_in_two(skb, room) : is_plain_udp(p) ? refuse_too_big(skb, room) : drop(DROPPED_TOO_BIG);
	if (!translate(skb, true))
		return drop(DROPPED_INTERNAL);
	if (is_fragment(&p->inner)) {
		p->header.port = p->back.public.destination_port;
		p->back.public.source_port = 0;
	}
	if (!wrap(skb, ipv6, is_fragment(&p->inner) ? JOIN_REPLY_FRAGMENT : JOIN_REPLY) || (balancer && !address_frame(skb, balancer->mac)))
		return drop(DROPPED_INTERNAL);

	/* The frame was routed towards the client. That is the best way that we know to the service's address, too. */
	return count(SENT_BY_BALANCER, !balancer || skb->ifindex == settings.ifindex ? PASS : bpf_redirect(settings.ifindex, 0));
}

GLOBAL int send_reply(struct __sk_buff *skb)
{
	struct packet *p = current_packet();
	struct flow *flow = p ? flow_at(p->flow) : NULL;

	if (!flow || (p->is_tcp && !read_segment(skb, p, &p->inner)))
		return drop(DROPPED_INTERNAL);
	if (p->is_tcp)
		follow_server_segment(skb, p, flow);
	else if (is_plain_udp(p))
		count_datagram(flow, &p->inner);
	else if (is_fragment(&p->inner) ? flow->state == FLOW_OFFERED : !follow_server_datagram(skb))
		return drop(DROPPED_NOT_OWNER);
	if (p->is_tcp && p->segment.syn)
		clamp_to_tunnel(skb, !is_ipv4(&p->back.balancer));
	if (flow->splice_stage && !splice_server_segment(skb, p, flow))
		return drop(DROPPED_NOT_OWNER);

	/* The balancer that has given the cookie answers the SYN-ACK. */
	if (!returns_directly(p) || (flow->splice_stage && p->segment.syn))
		return send_by_balancer(skb);
	return translate(skb, true) ? count(SENT_DIRECTLY, PASS) : drop(DROPPED_INTERNAL);
}

INLINE int send(struct __sk_buff *skb)
{
	struct packet *p = current_packet();

	if (!p || !read_frame(skb, p, &p->inner) || (is_fragment(&p->inner) && !follow_fragment()))
		return PASS;

	bool is_error = !is_transport(&p->inner);

	if (is_error && !read_quote(skb))
		return PASS;
	p->local = is_error ? p->quote.headers.tuple : p->inner.headers.tuple;
	p->is_tcp = is_error ? p->quote.headers.tcp : p->inner.headers.tcp;
	if (!is_error)
		reverse(&p->local);
	if (!has_port(settings.served_ports, p->local.destination_port))
		return PASS;
	find_flow();

	const struct flow *flow = flow_at(p->flow);

	if (!flow || flow->state == FLOW_DIRECT || !exchange_way_back(false) || !find_listener())
		return PASS;

	/* It would show the client our own address, and quote a packet that the client never sent. */
	if (is_error)
		return drop(DROPPED_ICMP);
	if (skb->gso_size && !p->is_tcp && lacks_checksum_offload(skb, p))
		return send_one_by_one(skb);
	p->inner.length = skb->len - ETH_HLEN;
	return send_reply(skb);
}
