/* `code list`, which also works where no reod runs. */
#include "clients/ctl/command.h"
#include "mgmt/common/code_list.h"

int run_code_list(struct invocation *invocation)
{
    struct error err = {0};
    json_t *reply;
    int status = send_request(invocation, &reply, &err);
    if (status && (reply || json_object_get(invocation->local, "api")))
        return fail(invocation, reply, &err, EXIT_FAILURE);
    reply = status ? code_list_json() : reply;
    show_reply(invocation, reply);
    json_decref(reply);
    return EXIT_SUCCESS;
}
