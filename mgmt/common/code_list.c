#include "mgmt/common/code_list.h"

#include "reo/code/code.h"

json_t *code_list_json(void)
{
    json_t *list = json_array();
    const struct code_summary *about;
    for (size_t i = 0; (about = code_summary(i)); i++)
        json_array_append_new(list, json_pack("{ss ss ss ss}", "name", about->name, "summary", about->summary,
                                              "widths", about->widths, "survives", about->survives));
    return json_pack("{sosn}", "items", list, "next");
}
