/*
 * Hands an Initial to the agent. It chooses among three lanes, so a flood of first Initials delays neither tokens nor
 * the clients that try again.
 */
#pragma once

#include "balancer/agent.h"
#include "balancer/forward/to_client.h"
#include "balancer/parse/long_header.h"
#include "balancer/quic/route.h"

/* One octet of a hash stands for each Initial that went to the agent lately. A wrong match only changes a lane. */
struct sighting {
	__u8 *place;
	__u8 fingerprint;
};

INLINE struct sighting sighting_of(const struct packet *p, bool has_token)
{
	__u64 hash = finish_hash(p->handshake_hash + keyed_cid(p->cid, p->cid_length, has_token));
	struct sighting_row *row = lookup(&recent_initials, scale(hash >> 32, SIGHTING_ROWS));

	barrier_value(hash);
	return (struct sighting){ row ? &row->fingerprints[hash >> 1 & 7] : NULL, (__u8)(hash >> 8) ?: 1 };
}

/* So that choose_lane() does not wait for memory a second time, after the admissions. */
INLINE void prefetch_sighting(const struct packet *p)
{
	struct sighting sighting = sighting_of(p, p->has_token);

	if (sighting.place)
		READ_ONCE(*sighting.place);
}

/* Whether this connection's Initial, with a token, may still be on its way through the agent. */
GLOBAL int follows_token(void)
{
	const struct packet *p = current_packet();

	if (!p)
		return false;

	struct sighting sighting = sighting_of(p, true);

	return sighting.place && *sighting.place == sighting.fingerprint;
}

GLOBAL int choose_lane(int has_token)
{
	const struct packet *p = current_packet();

	if (!p)
		return LANE_FIRST;

	struct sighting sighting = sighting_of(p, has_token);

	if (!sighting.place)
		return LANE_FIRST;

	bool is_repeated = !has_token && *sighting.place == sighting.fingerprint;

	*sighting.place = sighting.fingerprint;
	return has_token ? LANE_TOKEN : is_repeated ? LANE_REPEATED : LANE_FIRST;
}

/* The server that a Retry's SCID is to name. A flood comes this way, so it looks at no state. */
GLOBAL int choose_server_for_retry(void)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!service)
		return 0;
	/* With routes the name chooses, and that is read only once the Retry has been answered. */
	if (enabled(FEATURE_NAMES) && service->has_routes)
		return p->server = 0;
	p->server = route_by_sid(p, service);
	if (availability_of(p, p->server) != SERVER_ACCEPTS)
		p->server = hash_to_server(p, service);
	return 0;
}

/* The agent sends a Retry to the frame's source MAC, on the link and VLAN that the frame came by. */
GLOBAL int pose_as_from_gateway(struct xdp_md *ctx)
{
	const struct packet *p = current_packet();

	if (!enabled(FEATURE_REPLY_ROUTES) || !p)
		return 0;

	__u64 sender = hop_word(&p->last_hop), gateway = hop_for_client(p, sender, &p->in.tuple.source);
	struct ethhdr *eth = frame_start(ctx);

	if (gateway >> 48 == sender >> 48 && (void *)(eth + 1) <= frame_end(ctx))
		copy_mac(eth->h_source, (const __u8 *)&gateway);
	return 0;
}

/* For a datagram that starts with an Initial, or with 0-RTT that must not overtake one. */
GLOBAL int hand_to_agent(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_RETRY | FEATURE_NAMES) || !p || !first_socket(ctx))
		return p ? drop(p, DROP_NO_AGENT) : XDP_DROP;
	if (p->is_fragment)
		return drop(p, DROP_FRAGMENT);

	bool is_initial = long_header_type(read_payload(ctx, p, p->payload_offset)) == TYPE_INITIAL;
	struct span token = field_after(ctx, p, long_header_scid(ctx, p));
	__u8 flags = enabled(FEATURE_NAMES) ? p->handoff_flags : 0;
	/* What comes only for its name keeps to one lane, and so to its order. */
	__u32 lane = flags & HANDOFF_UNCHECKED ? LANE_FIRST : is_initial ? choose_lane(token.length > 0) : LANE_TOKEN;
	__u8 kind = !is_initial ? HANDOFF_EARLY_DATA : token.length || flags & HANDOFF_UNCHECKED ? HANDOFF_INITIAL : HANDOFF_HEADER;

	if (enabled(FEATURE_REPLY_ROUTES))
		pose_as_from_gateway(ctx);
	if (kind == HANDOFF_HEADER) {
		choose_server_for_retry();
		/* It will only get a Retry, so the agent needs just its header, unless the name must be read. */
		if (!flags)
			bpf_xdp_adjust_tail(ctx, -(int)(frame_length(ctx) - token.offset));
	} else {
		choose_server(p);
		finish_checksum_for_agent(ctx, p);
	}
	return redirect_to_agent(ctx, p, lane, kind, flags, 0, flags ? maglev_hash(p) : 0);
}
