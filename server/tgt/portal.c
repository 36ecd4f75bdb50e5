#include "server/tgt/portal.h"

#include <ctype.h>
#include <netdb.h>
#include <stdio.h>
#include <unistd.h>

static void describe(struct portal *portal)
{
    char host[INET6_ADDRSTRLEN] = "";
    bool six = portal->address.sin6_family == AF_INET6;
    getnameinfo((struct sockaddr *)&portal->address, portal->length, host, sizeof host, NULL, 0,
                NI_NUMERICHOST);
    portal->port = ntohs(portal->address.sin6_port); /* it lies in the same place in both families */
    portal->wildcard = !strcmp(host, six ? "::" : "0.0.0.0");
    snprintf(portal->host, sizeof portal->host, six ? "[%s]" : "%s", host);
    snprintf(portal->text, sizeof portal->text, "%s:%u", portal->host, portal->port);
}

int portal_parse(const char *text, struct portal *portal, struct error *err)
{
    char host[256], *end = NULL;
    const char *colon = strrchr(text, ':');
    size_t length = colon ? (size_t)(colon - text) : 0;
    bool brackets = length > 2 && text[0] == '[' && text[length - 1] == ']';
    if (!length || length >= sizeof host || !isdigit((uint8_t)colon[1]) ||
        strtoul(colon + 1, &end, 10) > UINT16_MAX || *end || (!brackets && memchr(text, ':', length)))
        return error_set(err, EINVAL, "'%s' is not an iSCSI portal like 127.0.0.1:3260 or [::1]:3260", text);
    text_copy(host, length + 1 - 2 * brackets, text + brackets);
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_family = brackets ? AF_INET6 : AF_INET}, *found;
    int failure = getaddrinfo(host, colon + 1, &hints, &found);
    if (failure)
        return error_set(err, EINVAL, "iSCSI portal %s: %s", text, gai_strerror(failure));
    *portal = (struct portal){.length = found->ai_addrlen};
    memcpy(&portal->address, found->ai_addr, found->ai_addrlen);
    freeaddrinfo(found);
    describe(portal);
    return 0;
}

int portal_probe(struct portal *portal, struct error *err)
{
    struct sockaddr *address = (struct sockaddr *)&portal->address;
    int on = 1, code = 0, fd = socket(address->sa_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0 || setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) ||
        (address->sa_family == AF_INET6 && setsockopt(fd, IPPROTO_IPV6, IPV6_V6ONLY, &on, sizeof on)) ||
        bind(fd, address, portal->length) || getsockname(fd, address, &portal->length))
        code = errno;
    if (fd >= 0)
        close(fd);
    describe(portal);
    if (code)
        error_format(err, code, "cannot listen for iSCSI on %s: %s", portal->text, strerror(code));
    if (code == EADDRINUSE)
        error_next(err,
                   "choose another port with --iscsi ADDR:PORT, or stop what holds this one (Debian's tgt "
                   "service takes 3260: systemctl disable --now tgt)");
    return code;
}
