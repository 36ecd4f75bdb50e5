#include "proto/address.h"

#include <ctype.h>
#include <netinet/in.h>
#include <stdio.h>
#include <unistd.h>

static bool is_port(const char *text)
{
    size_t length = strlen(text);
    return length > 0 && length < PORT_BYTES && strspn(text, "0123456789") == length &&
           strtoul(text, NULL, 10) <= UINT16_MAX;
}

int endpoint_parse(const char *text, const char *default_port, struct endpoint *endpoint, struct error *err)
{
    bool bracketed = text[0] == '[';
    const char *host = text + bracketed;
    size_t length = 0;
    while (isalnum((unsigned char)host[length]) ||
           (host[length] && strchr(bracketed ? ":.%" : ".-_", host[length])))
        length++;
    bool closed = !bracketed || host[length] == ']';
    const char *rest = host + length + (bracketed && closed);
    const char *port = *rest == ':' ? rest + 1 : *rest ? NULL : default_port;
    if (!length || length >= HOST_BYTES || !closed || !port || !is_port(port))
        return error_set(err, EINVAL, "'%s' is not an address such as HOST:PORT or [IPV6]:PORT", text);
    for (size_t i = 0; i < length; i++)
        endpoint->host[i] = (char)tolower((unsigned char)host[i]);
    endpoint->host[length] = 0;
    text_copy(endpoint->port, sizeof endpoint->port, port);
    return 0;
}

const char *endpoint_format(const struct endpoint *endpoint, char text[ENDPOINT_TEXT_BYTES])
{
    bool bracketed = strchr(endpoint->host, ':');
    snprintf(text, ENDPOINT_TEXT_BYTES, "%s%s%s:%s", bracketed ? "[" : "", endpoint->host,
             bracketed ? "]" : "", endpoint->port);
    return text;
}

void endpoint_from_socket(const struct sockaddr *address, socklen_t length, struct endpoint *endpoint)
{
    if (getnameinfo(address, length, endpoint->host, sizeof endpoint->host, endpoint->port,
                    sizeof endpoint->port, NI_NUMERICHOST | NI_NUMERICSERV) != 0)
        *endpoint = (struct endpoint){"unknown", "0"};
}

int endpoint_resolve(const struct endpoint *endpoint, struct addrinfo **addresses, struct error *err)
{
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV};
    int result = getaddrinfo(endpoint->host, endpoint->port, &hints, addresses);
    if (result)
        return error_set(err, EHOSTUNREACH, "cannot find the host %s: %s", endpoint->host,
                         gai_strerror(result));
    return 0;
}

static int bind_socket(int fd, const struct sockaddr *address, socklen_t length, bool *early)
{
    int code = bind(fd, address, length) == 0 ? 0 : errno;
    if (!early)
        return code;
    *early = code == EADDRNOTAVAIL;
    if (*early && setsockopt(fd, IPPROTO_IP, IP_FREEBIND, &(int){1}, sizeof(int)) == 0)
        code = bind(fd, address, length) == 0 ? 0 : errno;
    return code;
}

int address_listen(const struct sockaddr *address, socklen_t length, bool *early, int *listener)
{
    int fd = socket(address->sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return errno;
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int));
    int code = bind_socket(fd, address, length, early);
    if (!code && listen(fd, SOMAXCONN) != 0)
        code = errno;
    if (code)
        close(fd);
    else
        *listener = fd;
    return code;
}
